"""The constants of identification that were chosen on data. Charges are shares of the rating.

A process noise "per day" is the sigma of a random walk after one day.
"""

from typing import NamedTuple


class PriorTuning(NamedTuple):
    """Sigmas of the mean cell's parameters."""

    level_v: float = 0.015  # tuned on histories: of the whole OCV curve
    broad_charge: float = 0.06  # tuned on histories: of a broad correction to U_p, along its usual slope
    shoulder_v: float = 0.015  # tuned on histories: of a correction under a top knee
    fine_v: float = 0.003  # tuned on histories: of a fine correction to U_n
    hysteresis_v: float = 0.008  # tuned on histories: of each part of hysteresis, and of its change with charge


class FitTuning(NamedTuple):
    """The noise in the fit of the mean cell."""

    lithium_loss_per_day: float = 0.0008  # tuned on histories: by ageing, and by the balancer's work
    zero_reading_per_day: float = 0.01  # tuned on histories: the count's error while the sensor reads exactly 0
    error_lasts_s: float = 21600.0  # tuned on histories: the model's error is a new one after this time,
    error_lasts_charge: float = 0.1  # tuned on histories: or after this throughput
    error_v: float = 0.0015  # tuned on histories: that error at rest, for which the next two hold
    error_charge: float = 0.002  # tuned on histories: along the curve's slope
    error_load_share: float = 0.04  # tuned on histories: of the overpotential
    least_error_v: float = 0.0007  # tuned on histories: no fit is taken to be better
    white_share: float = 0.3  # tuned on histories: the noise from row to row, over a model's error
    independent_rows: float = 700.0  # tuned on histories: more rows repeat that error, and weigh no more
    capacity_sigma_per_v: float = 3.0  # tuned on real use: a fit with a large error has also miscounted
    restart_error_v: float = 0.004  # tuned on histories: a fit with more error is also begun afresh
    poor_error_v: float = 0.01  # tuned on real use: three times that of sound packs; such fits are not trusted,
    worst_error_v: float = 0.02  # tuned on histories: and one with more than this is not used


class AlignmentTuning(NamedTuple):
    """How much real electrodes differ, which sets the sigma of the empty end."""

    blur: float = 1.1  # tuned on electrodes: the width of graphite's steps in another make
    log_size: float = 0.05  # tuned on electrodes: the prior of log Q_n in another make
    log_size_sigma: float = 0.11  # tuned on electrodes: and its sigma
    size_by_capacity: float = 0.45  # tuned on electrodes: log Q_n follows log capacity by this share
    positive_by_size: float = 0.3  # tuned on electrodes: and log Q_p follows those two by this share
    noise_v: float = 0.001  # tuned on electrodes: of each point of the OCV
    edge_v: float = 0.004  # tuned on histories: more at the lowest points, which were seen in few ways
    broad_charge: float = 0.025  # tuned on electrodes: the sigma of the shape of U_p, along its slope
    ripple_v: float = 0.003  # tuned on histories: of its ripples, and of those that hysteresis leaves in the fit
    ripple_charge: float = 0.01  # tuned on electrodes: and more, along its slope
    ripple_width: float = 0.12  # tuned on electrodes: the charge over which a ripple lasts
    load_share: float = 0.1  # tuned on real use: of the usual overpotential, what it leaves in the OCV as a broad error
    sigma_per_load_v: float = 0.3  # tuned on ageing: and what a volt of it adds to the sigma of the empty end,
    plateau_sigma_per_load_v: float = 0.8  # tuned on ageing: or on a plateau, whose steps are lower than most drops
    gaps_sigma: float = 0.18  # tuned on real use: of a record in which every row would follow a gap
    stage_shift: float = 0.02  # tuned on electrodes: how far in x the stages may lie from where they usually do
    stage_shape: float = 0.015  # tuned on electrodes: likewise, for the shape of one step
    stage_shape_width: float = 0.055  # tuned on electrodes: the charge over which that lasts
    foot_x: float = 0.12  # tuned on electrodes: under this lies the foot, which defines the empty end
    hard_carbon_share: float = 0.6  # tuned on histories: with no stages, the sigma is this share of what is unseen
    likelihood_weight: float = 0.5  # tuned on electrodes: as shapes differ in more ways than these
    swept_power: float = 10.0  # tuned on drives: in habitual use, the chance of a capacity falls as this power of it,
    most_swept_sigmas: float = 1.2  # tuned on ageing: which moves it by no more than this
    silicon_sigma: float = 0.015  # tuned on histories: of the capacity that silicon may hold,
    silicon_seen_v: float = 3.3  # tuned on histories: unless the curve was seen down to this


class FamilyTuning(NamedTuple):
    """How far a cell's curve may be from the nearest make's in the family."""

    level_v: float = 0.01  # tuned on makes: of the whole curve
    shape_soc: float = 0.02  # tuned on makes: of its broad shape, along the SOC axis
    ripple_soc: float = 0.006  # tuned on makes: and of its ripples
    lithium_loss: float = 0.06  # tuned on ageing: the mean loss of lithium in a cell that is in use
    other_chemistry_chance: float = 0.2  # design: owners rarely know which oxide they have


class TopTuning(NamedTuple):
    """Where the cells are full."""

    other_make_stretch: float = 1.35  # tuned on electrodes: other oxides hold more near the top than the built-in ones
    unseen_share: float = 0.45  # tuned on histories: the sigma of an unseen top, over the charge up to it
    most_sigma: float = 0.07  # tuned on histories: of any top,
    most_knee_sigma: float = 0.11  # tuned on histories: or of a knee, which a plateau does not point to
    knee_shows_charge: float = 0.987  # tuned on histories: a cell shows its top knee above this


class DeviationTuning(NamedTuple):
    """The fit of each cell's deviation from the mean cell."""

    balance_sigma: float = 0.03  # tuned on histories: the prior of Q_Li, and of both electrodes' capacities
    negative_size_sigma: float = 0.006  # tuned on histories: of Q_n alone
    change_sigma: float = 0.04  # tuned on histories: of a change of either in one interval, in a cell that changes
    loss_evidence: float = 6.0  # tuned on histories: the log-likelihood by which a loss must beat no change,
    gain_evidence: float = 12.0  # tuned on histories: and a gain, which only the owner can bring about
    surplus_evidence: float = 8.0  # tuned on histories: and by which much more lithium must beat as much less
    offset_sigma_v: float = 0.003  # tuned on histories: of the cell's voltmeter
    load_share_sigma: float = 0.15  # tuned on histories: of its overpotential
    shift_per_day: float = 0.0004  # tuned on histories: the process noise of its charge
    resistance_v_per_day: float = 0.002  # tuned on histories: of its resistance, at 1 C
    leak_change_per_day: float = 0.0001  # tuned on histories: and of its self-discharge a day
    balancing_per_hour: float = 0.001  # tuned on histories: more for its charge, where a balancer may work,
    balancing_charge: float = 0.1  # tuned on histories: which is within this of the highest that was seen
    error_v: float = 0.0004  # tuned on histories: the least error of a deviation's model
    error_charge: float = 0.001  # tuned on histories: and more, along the curve's slope
    edge_charge: float = 0.075  # tuned on histories: three basis functions of U_n, up from the lowest charge seen
    independent_rows: float = 45.0  # tuned on histories: more rows repeat that error
    least_sigma: float = 0.005  # tuned on histories: of one cell's capacity or charge, against the others'
    bled_above_v: float = 0.003  # tuned on histories: a balancer may bleed a cell that is this far over the median,
    bled_share: float = 0.15  # tuned on histories: for this share of the time at the top


class HandoverTuning(NamedTuple):
    """The errors of a learnt model in the filter, whose circuit is cruder than the fit's equations."""

    error_ratio: float = 2.0  # tuned on histories: over the fit's error
    least_error_v: float = 0.003  # tuned on histories: and what the circuit adds
    hysteresis_share: float = 0.35  # tuned on histories: and this share of hysteresis, which it has one state for
    knee_width_soc: float = 0.02  # tuned on histories: the curve's rise within this SOC to each side
    knee_share: float = 0.4  # tuned on histories: adds this share of itself
    load_share: float = 0.2  # tuned on histories: of the overpotential
    soc: float = 0.007  # tuned on histories: along the SOC axis
    resistance_share: float = 0.3  # tuned on histories: between cells


PRIOR = PriorTuning()
FIT = FitTuning()
ALIGNMENT = AlignmentTuning()
FAMILY = FamilyTuning()
TOP = TopTuning()
DEVIATION = DeviationTuning()
HANDOVER = HandoverTuning()
