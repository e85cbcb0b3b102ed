"""The typical cell of each chemistry, which a scenario's pack is made of. A history draws its own at random."""

from dataclasses import dataclass

SOC = (-0.05, 0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.76, 0.9, 0.95, 0.98, 1, 1.03)


@dataclass(frozen=True)
class Chemistry:
    positive_v: tuple[float, ...]  # the electrodes' potentials, at each of the cell's SOC
    negative_v: tuple[float, ...]
    min_v: float
    max_v: float
    balance_v: float  # a balancer works above this
    hysteresis_v: float
    ohmic_v: float  # at 1 C and 25 degrees, as are the next two
    transfer_v: float
    lag_soc: float


CHEMISTRIES = {
    "nmc": Chemistry(
        positive_v=(3.2, 3.45, 3.53, 3.59, 3.655, 3.685, 3.705, 3.725, 3.754,
                    3.792, 3.835, 3.914, 3.979, 4.14, 4.201, 4.24, 4.272, 4.425),
        negative_v=(2.0, 0.85, 0.48, 0.27, 0.21, 0.195, 0.17, 0.135, 0.128,
                    0.124, 0.1, 0.088, 0.087, 0.085, 0.084, 0.083, 0.082, 0.075),
        min_v=2.7, max_v=4.2, balance_v=4.0, hysteresis_v=0.002, ohmic_v=0.06, transfer_v=0.04, lag_soc=0.04,
    ),
    "lfp": Chemistry(
        positive_v=(3.3, 3.38, 3.395, 3.405, 3.41, 3.413, 3.415, 3.418, 3.421,
                    3.423, 3.426, 3.428, 3.43, 3.44, 3.465, 3.544, 3.673, 4.375),
        negative_v=(2.1, 1.08, 0.595, 0.375, 0.23, 0.198, 0.172, 0.138, 0.122,
                    0.117, 0.112, 0.1, 0.089, 0.086, 0.085, 0.084, 0.083, 0.075),
        min_v=2.5, max_v=3.6, balance_v=3.42, hysteresis_v=0.013, ohmic_v=0.03, transfer_v=0.03, lag_soc=0.025,
    ),
    "sodium": Chemistry(
        positive_v=(2.3, 2.8, 2.9, 2.94, 2.96, 2.975, 2.99, 3.02, 3.06,
                    3.2, 3.39, 3.58, 3.695, 3.96, 4.055, 4.115, 4.155, 4.3),
        negative_v=(1.6, 1.35, 1.13, 0.9, 0.63, 0.46, 0.35, 0.2, 0.13,
                    0.1, 0.088, 0.08, 0.075, 0.068, 0.065, 0.063, 0.062, 0.06),
        min_v=1.5, max_v=4.1, balance_v=3.9, hysteresis_v=0.008, ohmic_v=0.07, transfer_v=0.05, lag_soc=0.04,
    ),
}  # fmt: skip
