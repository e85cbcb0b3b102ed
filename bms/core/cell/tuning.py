"""The cell model's constants that were chosen on data."""

from typing import NamedTuple


class CircuitTuning(NamedTuple):
    exchange_c_rate: float = 0.5  # tuned on drives: where charge transfer turns logarithmic
    activation_k: float = 2500.0  # tuned on drives: the Arrhenius slope of resistance, beside the fitted temperatures
    outside_soc_per_k: float = 0.001  # tuned on drives: the model's error in SOC, for each degree beyond those
    outside_v_per_k: float = 0.0006  # tuned on drives: and its error in voltage
    make_edge_soc: float = 0.1  # physics: within this of a cut-off, the curves of all makes draw together
    inferred_ocv_soc: float = 0.05  # tuned on ageing: errors.soc of a model whose OCV comes from curves under load


CIRCUIT = CircuitTuning()
