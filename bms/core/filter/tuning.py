"""Every constant of the filter. A sigma of SOC, gain or resistance is a share. docs/filter.md explains the origins."""

from typing import NamedTuple


class Prior(NamedTuple):
    """What is believed of a cell before its first reading."""

    offset_c_rate: float = 0.006  # tuned on drives: sigma of the current sensor's offset
    learnt_offset_c_rate: float = 0.0004  # tuned on histories: and once it has been learnt
    learnt_gain: float = 0.005  # tuned on histories: a learnt curve is over the sensor's own amp-hours
    fitted_gain: float = 0.025  # design: sigma of capacity; a fitted model is taken to be of the cells in hand
    generic_gain: float = 0.1  # design: a built-in model says nothing of their wear
    branch: float = 0.7  # tuned on drives: sigma of where hysteresis lies between its bounds
    other_model_soc: float = 0.08  # design: sigma of an SOC that was found under another cell model
    soc_variance: float = 1 / 12  # physics: of an SOC that is anywhere in 0..1


class Drift(NamedTuple):
    """How fast each state changes unseen."""

    offset_memory_s: float = 60 * 86400.0  # tuned in simulation: an offset lasts for a season
    counting_soc: float = 0.003  # tuned on drives: the count's error over one capacity's worth of charge
    resistance: float = 0.4  # tuned on drives: likewise, of resistance
    self_discharge_soc: float = 0.001  # physics: over a day; cells lose up to 3 % a month
    slow_c_rate: float = 0.001  # numerical: keeps the slowest pair's variance above 0
    static_error_soc: float = 0.075  # tuned on drives: the OCV's error is a new one after this much charge,
    make_error_soc: float = 0.5  # tuned on makes: or this much, where it is that between one make and another,
    static_error_s: float = 86400.0  # design: or after this much time
    load_error_s: float = 300.0  # tuned on drives: the overpotential's error lasts this long
    timely_step_s: float = 30.0  # design: in a longer step, a change of current may have come at any time,
    timing_share: float = 0.3  # physics: which is worth this share of its charge (1 / sqrt(12))
    hidden_load_h: float = 12.0  # design: a load inside the sensor's dead band lasts this long
    outside_load_share_per_k: float = 0.015  # tuned on drives: more load error, beyond the fitted temperatures


class Reading(NamedTuple):
    """What one voltage is worth."""

    independent_s: float = 60.0  # tuned on drives: readings closer than this share their noise
    white_share: float = 0.2  # tuned on drives: of the model errors' variance, what changes between readings
    unpaired_share: float = 0.5  # design: a reading with no time of its own is as likely from before a step as after
    reach_sigmas: float = 1.1  # tuned on drives: the slope is taken over this much of the error bar,
    least_reach_soc: float = 0.08  # tuned on drives: as finer features of the curve are not to be trusted,
    most_reach_soc: float = 0.3  # tuned on drives: and wider ones are no slope
    most_slope_ratio: float = 3.0  # tuned on drives: the slope used, over that of the flatter side
    knee_soc: float = 0.955  # tuned on histories: where a top knee begins,
    knee_v: float = 0.025  # tuned on histories: and how far above that a reading is in it
    foot_soc: float = 0.1  # physics: under this, its voltage falls off the plateau
    knee_load_v: float = 0.04  # design: the drop of a load that is read even there
    poor_resistance: float = 1.5  # tuned on A123 18650: over this factor, the load error grows with it


class Gate(NamedTuple):
    """Which readings are outliers, and when the estimate is at fault instead."""

    sigmas: float = 6.0  # design: the model's errors have long tails
    floor_v: float = 0.005  # design: added to each reading's sigma here, for coarse sensors
    restart_count: int = 4  # design: this many outliers in a row,
    restart_s: float = 20.0  # design: over this long, and the cell's SOC is found afresh;
    patience_share: float = 0.05  # design: or over this share of the time for which it has stood,
    patience_s: float = 600.0  # design: up to this long
    fastest_c_rate: float = 1.5  # design: no uncounted current takes a cell to an end faster than this
    inflation_sigmas: float = 2.5  # tuned in simulation: a larger static error means that the count is wrong
    learnt_inflation_sigmas: float = 4.0  # tuned on histories: a learnt count is seldom wrong, and its gain never
    inflation_least_slope_v: float = 0.05  # tuned in simulation: the excess becomes SOC along at least this slope,
    inflation_most_soc: float = 0.2  # tuned in simulation: up to this much,
    inflation_s: float = 120.0  # tuned in simulation: in this time
    inflation_most_gain_variance: float = 0.02  # tuned in simulation: the gain is loosened too, up to this


class Agreement(NamedTuple):
    """How far the voltages may correct the count before either is doubted."""

    sum_s: tuple[float, float] = (900.0, 86400.0)  # design: the two times over which corrections are summed
    sigmas: float = 3.0  # design: a larger sum is a doubt
    least_soc: float = 0.015  # tuned on histories: the least sigma of a sum,
    make_share: float = 0.5  # tuned on makes: and this share of what another make's curve may be off by
    learnt_gain: float = 0.02  # design: the sigma of the count's scale,
    unlearnt_gain: float = 0.35  # design: and before a model is learnt, when the cells may be worn
    throughput_share: float = 0.015  # tuned on ageing: of the charge that has passed, what a sound sum may reach
    settling_s: float = 120.0  # design: after a gap, it takes up to this long to find every cell again
    doubt_s: float = 4 * 86400.0  # tuned on mishaps: a doubt fades over this long
    shown_share: float = 0.5  # tuned on mishaps: of a doubt over minutes, what is added to the sigma of SOC
    uncounted_v: float = 0.08  # tuned on mishaps: the error of a voltage under a current that is not known
    uncounted_s: float = 14400.0  # design: after the top knee, it takes this long for a doubted count to be so far off


class Bounds(NamedTuple):
    """Where the states must stay."""

    soc: tuple[float, float] = (-0.05, 1.1)  # design: a little past the model's ends
    top_soc: float = 1.002  # physics: no cell is fuller than full,
    most_overfull_soc: float = 0.08  # design: but for this, where max_v is above the model's
    top_slope_soc: float = 0.02  # design: that excess is reckoned along the slope of the curve's last part
    gain: tuple[float, float] = (-0.6, 1.5)  # design: capacity from 2.5 times the one given, to 0.4
    resistance: tuple[float, float] = (0.05, 30.0)  # design: as a factor on the model's
    offset_c_rate: float = 0.1  # design: a larger offset is a broken sensor
    gain_floor: float = 0.6  # tuned on drives: of its first sigma; each cycle repeats the model's error
    gain_doubt: float = 0.3  # tuned on drives: a gain that has proved wrong may be wrong by this share again


class Restart(NamedTuple):
    """Finding SOC from one voltage: at the start, after a gap, or after a run of outliers."""

    grid_steps: int = 500  # numerical: over SOC
    blur_soc: float = 0.01  # numerical: the narrowest prior that the grid can hold
    idle_chance: float = 0.9  # design: that nothing flowed during a gap
    unseen_c_rate: float = 0.5  # design: otherwise, the sigma of what did
    unbounded_s: float = 1e6  # design: a gap in which anything may have happened
    reach_sigmas: float = 3.0  # tuned on drives: the slope is taken over this many of the model's SOC errors,
    least_reach_soc: float = 0.005  # numerical: and at least one step of the OCV curve
    freedom: int = 23  # tuned on drives: degrees of Student's t, so that a strange voltage still has a likeliest SOC
    unknown_resistance_variance: float = 0.25  # tuned on A123 18650: over this, a sag may be a poor cell,
    most_excess: float = 10.0  # tuned on A123 18650: of up to this many times the expected drop
    refind_factor: float = 1.7  # tuned on A123 18650: SOC is found again if resistance proves this much higher
    explained_share: float = 0.9  # tuned on drives: of the new SOC's variance, what the other states' errors caused


class Past(NamedTuple):
    """What happened before the filter watched."""

    unknown_c_rate: float = 0.2  # tuned on drives: sigma of the current before a cold start
    idle_c_rate: float = 0.05  # design: and during a gap, if none flows at its end
    recent_s: float = 30.0  # tuned on drives: the present current is taken to have flowed for this long
    one_end_s: float = 120.0  # design: a current at one end of a gap went on for up to this long,
    both_ends_s: float = 1800.0  # design: and one at both ends for this long
    missed_share: float = 0.7  # design: the sigma of that charge
    doubted_c_rate: float = 0.05  # tuned in simulation: sigma of a current that is read off the voltages,
    doubted_share: float = 0.3  # tuned in simulation: and this share of it
    most_missed_soc: float = 0.3  # physics: the sigma of an SOC that is anywhere
    first_s: float = 15.0  # tuned on drives: after a cold start, the mean current from this time
    last_s: float = 400.0  # tuned on drives: to this one is a guide to what came before
    rest_c_rate: float = 0.01  # design: under this, the pack was found at rest
    current_share: float = 0.8  # tuned on drives: of that mean current, what is credited to the slowest pair
    branch_share: float = 0.7  # tuned on drives: and how far hysteresis is taken towards that side,
    branch_c_rate: float = 0.1  # tuned on drives: for a current well over this,
    branch_soc: float = 0.15  # tuned on drives: if this much charge could have moved
    least_c_rate: float = 0.01  # numerical: keeps the slowest pair's prior variance above 0


PRIOR = Prior()
DRIFT = Drift()
READING = Reading()
GATE = Gate()
AGREEMENT = Agreement()
BOUNDS = Bounds()
RESTART = Restart()
PAST = Past()
