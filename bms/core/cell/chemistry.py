"""All that the estimator needs to know of a chemistry, besides a cell's curves. Each library file states its own."""

from typing import Annotated, Literal

from pydantic import Field

from bms.core.section import Positive, Section


class Plateau(Section):
    """The OCV is nearly flat over most of the SOC range, so that a voltage there says little."""

    foot_v: Positive  # a discharging cell under this has left the plateau
    from_v: Positive  # a charging cell is on it between these two (Liu et al. 2019)
    to_v: Positive


class TopKnee(Section):
    """The OCV rises so steeply just before full that a voltage there means full, whatever the model's error."""

    foot_v: Positive  # where the knee begins
    float_v: Positive  # a charger may hold a full cell here
    full_v: Positive  # a cell that tapers here is full; many chargers go no higher
    absorption_v: Positive  # a full charge need go no higher


class Properties(Section):
    negative: Literal["graphite", "hard_carbon"]  # graphite's stages are landmarks in the OCV; hard carbon has none
    negative_foot_soc: Annotated[float, Field(gt=0.1, lt=0.9)]  # design: under this, the OCV's shape is the negative's
    makes_differ_soc: Positive = 0.075  # tuned on makes: the sigma of another make's SOC at one voltage, in mid-range
    makes_differ_v: Positive = 0.005  # tuned on makes: and of the level of its whole curve
    diffusion_lag: Positive = 0.06  # tuned on drives: the charge that a cut-off leaves behind, at 1 C and 25 degrees
    may_hold_silicon: bool = False  # which adds capacity under graphite's foot
    typical_positive_v: list[float] | None = None  # over all makes: a polynomial in SOC, highest power first
    plateau: Plateau | None = None
    top_knee: TopKnee | None = None
