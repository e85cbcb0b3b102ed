"""The test for adoption: a candidate must predict rows that it has not seen better than the model in use does."""

import math

from bms.core.identify.fit import Fit, Fitter
from bms.core.identify.meancell import MeanCell, Parameters
from bms.core.identify.models import MeanCellModel
from bms.core.identify.record import Record
from bms.core.identify.tuning import FIT

RUN_IN_ROWS = 100  # design: each model is given these rows to find its charge, before those on which it is tried
HELD_STEPS = 6  # numerical: of Gauss-Newton, for the states alone
SURER_SHARE = 0.9  # design: a candidate with under this share of the sigma of the one in use need only be better
MARGIN_PER_ROW = 0.5  # design: any other must win by this much log-likelihood, times the root of the count of rows

OUTDATED_CHARGE = 0.025  # design: a candidate whose empty end is this far from the one in use may lose by that margin


def is_surer(candidate: MeanCellModel, adopted: MeanCellModel) -> bool:
    return candidate.empty_sigma < SURER_SHARE * adopted.empty_sigma


def _margins(candidate: MeanCellModel, adopted: MeanCellModel | None) -> int:
    """By which it must win. No row shows an unseen end, so there the newer model is believed."""
    if not adopted:
        return 0
    if abs(candidate.parameters.alignment.x_0_charge - adopted.parameters.alignment.x_0_charge) > OUTDATED_CHARGE:
        return -1
    return 0 if is_surer(candidate, adopted) else 1


def predicts_better(
    mean_cell: MeanCell,
    record: Record,
    guess: Fit,
    *,
    candidate: MeanCellModel,
    adopted: MeanCellModel | None,
    unseen_rows: int,
) -> bool:
    """Than the adopted model or, until there is one, the configured one. `guess` is where the states start from."""
    if not unseen_rows or candidate.error_v >= FIT.worst_error_v:
        return False
    count = unseen_rows + RUN_IN_ROWS
    fitter = Fitter(mean_cell, record.last(count))

    def cost(parameters: Parameters) -> float:
        """The negative log-likelihood of the unseen rows, under Student's t."""
        start = Fit(parameters, guess.charge[-count:], guess.lithium_loss[-count:], candidate.error_v)
        solution = fitter.refine(start, HELD_STEPS, free=False).solution
        assert solution
        return float(solution.row_costs[-unseen_rows:].sum())

    margin = _margins(candidate, adopted) * MARGIN_PER_ROW * math.sqrt(unseen_rows)
    return cost(candidate.parameters) < cost(adopted.parameters if adopted else mean_cell.prior()) - margin
