"""Regularised least squares for the OCV and the tables, and what the model gets wrong on files it has not seen."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bms.core.cell.model import FAST_PAIRS, HYSTERESIS, OCV_SOC, PAIRS, R0, RC, SHIFT
from bms.core.numeric import Floats
from bms.fit.design import SOC_KNOTS, TABLES, Rows, design_matrix

# Model error lasts for minutes, so a file is worth this many independent readings, however long it is.
READINGS = {"OCV table": 10.0, "slow sweep": 60.0}
READINGS_OTHERWISE = 300.0
FOLDS = 8
OWN_RESISTANCE_SHARE = 0.03


@dataclass
class Prior:
    """What the fit falls back on where the data is silent."""

    ocv: Floats
    ocv_sigma_v: float
    tables: Floats  # [row, temperature, SOC knot]
    resistance_v: float  # the size of the cell's whole resistance, at 1 C


@dataclass
class Solution:
    ocv: Floats
    tables: Floats  # like the prior's
    misses_v: list[Floats]  # for each file's rows
    unseen_misses_v: list[Floats]  # the same, from a fit without that file
    cost: float


def _differences(knots: Floats, unit: float) -> sparse.csr_array:
    """Each step along a random walk, in sigmas of one `unit`'s length."""
    return sparse.csr_array(np.diff(np.eye(len(knots)), axis=0) / np.sqrt(np.diff(knots) / unit)[:, None])


def _precision(prior: Prior, temperatures_c: Floats) -> Floats:
    """The inverse covariance of the parameters about the prior: near it, and smooth."""
    ends = 1 + 30 * np.exp(-OCV_SOC / 0.05) + 30 * np.exp(-(1 - OCV_SOC) / 0.015)  # where curves bend sharply
    bend = np.diff(np.eye(len(OCV_SOC)), 2, axis=0) / (0.001 * prior.ocv_sigma_v**0.5 * ends[1:-1, None])
    blocks = [bend.T @ bend + np.diag(1 / (prior.ocv_sigma_v * ends) ** 2) / 40]
    knot_ends = np.interp(SOC_KNOTS, [0, 0.1, 0.2, 0.9, 1], [8, 4, 1, 1, 4])
    across_soc = sparse.diags_array(2 / (knot_ends[1:] + knot_ends[:-1])) @ _differences(SOC_KNOTS, 0.1)
    across_heat = _differences(temperatures_c, 10)
    along_soc, along_heat = (across_soc.T @ across_soc).toarray(), (across_heat.T @ across_heat).toarray()
    each_soc, each_heat = np.diag(1 / knot_ends**2), np.eye(len(temperatures_c))
    for table in TABLES:
        size = 0.01 if table in (SHIFT, HYSTERESIS) else 0.3 * prior.resistance_v
        blocks.append(
            (
                np.kron(each_heat, each_soc) / 10
                + np.kron(each_heat, along_soc) * 12
                + np.kron(along_heat, each_soc)
                + np.kron(along_heat, along_soc) * 20
            )
            / size**2
        )
    return np.asarray(linalg.block_diag(*blocks))


def load_v(rows: Rows, tables: Floats, temperatures_c: Floats) -> Floats:
    """The lasting part of the overpotential, as the filter reckons it."""
    heat = abs(rows.temperature_c[:, None] - temperatures_c).argmin(axis=1)
    knot = abs(rows.soc[:, None] - SOC_KNOTS).argmin(axis=1)
    size = tables[:, heat, knot].T
    lasting = abs(rows.inputs[:, RC + FAST_PAIRS - 1]) * size[:, R0:RC].sum(axis=1)
    return np.asarray(lasting + abs(rows.inputs[:, RC:] * size[:, RC:]).sum(axis=1))


def _fast_v(design: sparse.csr_array, parameters: Floats) -> Floats:
    """The part of the voltage that scales with a cell's own resistance."""
    size = (len(parameters) - len(OCV_SOC)) // len(TABLES)
    first, last = (len(OCV_SOC) + size * TABLES.index(table) for table in (R0, RC + FAST_PAIRS))
    return np.asarray(design[:, first:last] @ parameters[first:last])


class _File:
    """One file's share of the problem. Its contacts and its age give it a resistance of its own, which the
    filter will learn on the job, so that is fitted for each file and left out of the model."""

    def __init__(self, rows: Rows, temperatures_c: Floats, start: Floats, resistance_v: float) -> None:
        self.start = start
        self.design = design_matrix(rows, temperatures_c)
        self.target_v = rows.voltage_v - self.design @ start
        self.share = READINGS.get(rows.recording.kind, READINGS_OTHERWISE) / len(rows.soc)
        self.sigma_v = 0.005 + 0.05 * resistance_v * abs(rows.inputs[:, R0])
        self.weight = self.share / self.sigma_v**2
        self.own_v = _fast_v(self.design, start)

    def _own_precision(self) -> float:
        return float(self.weight @ self.own_v**2 + 1 / OWN_RESISTANCE_SHARE**2)

    def normal(self) -> tuple[Floats, Floats]:
        """The normal equations, with the file's own resistance eliminated."""
        weighted = self.design.T.multiply(self.weight).tocsr()
        cross = weighted @ self.own_v
        scaled = cross / self._own_precision()
        matrix = (weighted @ self.design).toarray() - np.outer(scaled, cross)
        return matrix, weighted @ self.target_v - scaled * (self.weight * self.own_v @ self.target_v)

    def miss_v(self, step: Floats) -> Floats:
        miss_v = self.target_v - self.design @ step
        return np.asarray(miss_v - self.own_v * (self.weight * self.own_v @ miss_v) / self._own_precision())

    def reweigh(self, step: Floats) -> None:
        """Cauchy weights: the knees, which no circuit follows, must not bend the rest."""
        self.weight = self.share / (self.sigma_v**2 + self.miss_v(step) ** 2 / 4)
        self.own_v = _fast_v(self.design, self.start + step)


def _summed(files: list[_File]) -> tuple[Floats, Floats]:
    matrix, vector = files[0].normal()
    for file in files[1:]:
        more_matrix, more_vector = file.normal()
        matrix += more_matrix
        vector += more_vector
    return matrix, vector


def solve(samples: list[Rows], temperatures_c: Floats, prior: Prior, validate: bool) -> Solution:
    precision = _precision(prior, temperatures_c)
    start = np.concatenate([prior.ocv, prior.tables[TABLES].ravel()])
    files = [_File(rows, temperatures_c, start, prior.resistance_v) for rows in samples]
    positive = np.arange(len(start)) >= len(OCV_SOC) + prior.tables[SHIFT].size
    pinned, step = np.zeros(len(start)), np.zeros(len(start))

    def change(matrix: Floats, vector: Floats) -> Floats:
        factor = linalg.cho_factor(matrix + precision + np.diag(pinned), check_finite=False)
        return np.asarray(linalg.cho_solve(factor, vector - pinned * start))

    for attempt in range(3 if validate else 2):
        for file in files if attempt else []:
            file.reweigh(step)
        matrix, vector = _summed(files)
        for _ in range(3):  # whatever came out negative is held at zero
            pinned = np.where(positive & (start + step < 0), 1e10, 0.0)
            step = change(matrix, vector)
    misses_v = [file.miss_v(step) for file in files]
    unseen_v = list(misses_v)
    for fold in range(min(FOLDS, len(files)) if validate and len(files) > 1 else 0):
        own_matrix, own_vector = _summed(files[fold::FOLDS])
        without = change(matrix - own_matrix, vector - own_vector)
        unseen_v[fold::FOLDS] = [file.miss_v(without) for file in files[fold::FOLDS]]
    cost = sum(
        4 * f.share * np.log1p((miss / f.sigma_v) ** 2 / 4).sum() for f, miss in zip(files, misses_v, strict=True)
    )
    found = np.where(positive, (start + step).clip(0), start + step)
    tables = np.zeros((RC + PAIRS, len(temperatures_c), len(SOC_KNOTS)))
    tables[TABLES] = found[len(OCV_SOC) :].reshape(len(TABLES), len(temperatures_c), -1)
    return Solution(found[: len(OCV_SOC)], tables, misses_v, unseen_v, float(cost + step @ precision @ step))
