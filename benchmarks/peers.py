"""Other tools on the same samples. Each returns the seconds spent fitting, and each sample's log-likelihood."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

import jaxalt as alt
from benchmarks.workloads import RAMP_RATES, B

Timing = tuple[float, np.ndarray]


@cache
def installed(peer: str) -> bool:
    if peer.startswith("survreg") or peer == "nlme":
        probe = ["Rscript", "-e", f"library({peer if peer == 'nlme' else 'survival'})"]
        return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0
    return importlib.util.find_spec(peer.lower()) is not None


def unit_rows(data: alt.Data, mode: str | None = None) -> pd.DataFrame:
    """One row a unit, with the Arrhenius term as `x`. With a `mode`, the other failures are censored."""
    rows = data.to_frame()
    rows = rows.loc[rows.index.repeat(rows["count"])]
    failed = rows.status == "failed" if mode is None else rows["mode"] == mode
    table = {"replicate": rows.get("replicate", 0), "time": rows.time, "failed": failed.astype(int)}
    return pd.DataFrame(table | {"x": 11604.518 / (rows.temp_c + 273.15)}).reset_index(drop=True)


def _in_r(script: str, units: pd.DataFrame, *arguments: str) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        units.to_csv(path := Path(folder, "units.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name(script)), str(path), *arguments]
        numbers = np.array(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(), float)
    return numbers[0], numbers[1:]


def survreg(units: pd.DataFrame, function: str) -> Timing:
    return _in_r("survreg.R", units, function)


def _readings(data: alt.Data) -> pd.DataFrame:
    frame = data.to_frame()
    return frame.assign(x=11604.518 / (frame.temp_c + 273.15) - 30.7)


def nlme(data: alt.Data) -> Timing:
    return _in_r("nlme.R", _readings(data))


def _loop(fit: Callable[[Any], float], samples: list[Any]) -> Timing:
    def attempt(sample: Any) -> float:
        try:
            return fit(sample)
        except Exception:  # A peer's failure counts as a missed maximum.
            return np.nan

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        attempt(samples[0])
        start = time.perf_counter()
        heights = np.array(list(map(attempt, samples)))
        return time.perf_counter() - start, heights


def lifelines(units: pd.DataFrame) -> Timing:
    from lifelines import WeibullAFTFitter

    samples = [rows[["time", "failed", "x"]] for _, rows in units.groupby("replicate")]
    return _loop(lambda rows: WeibullAFTFitter().fit(rows, "time", "failed").log_likelihood_, samples)


def surpyval(units: pd.DataFrame) -> Timing:
    from surpyval import WeibullAFT

    samples = [
        (rows.time.to_numpy(), rows[["x"]].to_numpy(), 1 - rows.failed.to_numpy())
        for _, rows in units.groupby("replicate")
    ]
    return _loop(lambda sample: -WeibullAFT.fit(x=sample[0], Z=sample[1], c=sample[2]).neg_ll(), samples)


def burr_ramp_likelihoods(data: alt.Data) -> list[Callable[[np.ndarray], float]]:
    """For each sample of workload B, its log-likelihood in NumPy, of (intercept, exponent, log shape)."""

    def likelihood(rows: pd.DataFrame) -> Callable[[np.ndarray], float]:
        rows = rows.pivot_table(index=["group", "time"], columns="status", values="count", fill_value=0).reset_index()
        log_time, removed = np.log(rows.time.to_numpy()), rows.censored.to_numpy()
        log_stress, some = log_time + np.log(RAMP_RATES)[rows.group.astype(int) - 1], removed > 0

        def height(point: np.ndarray) -> float:
            intercept, exponent, shape = point[0], point[1], np.exp(point[2])
            log_rate = exponent * log_stress - intercept
            log_exposure = log_rate + log_time - np.log1p(exponent)
            square = np.exp(2 * log_exposure)
            log_base = np.log(-np.expm1(-square))
            density = (log_exposure + log_rate - square + (shape - 1) * log_base).sum() + len(square) * np.log(
                2 * shape
            )
            return float(density + removed[some] @ np.log(-np.expm1(shape * log_base[some])))

        return height

    return [likelihood(rows) for _, rows in data.to_frame().groupby("replicate")]


def scipy_loop(likelihoods: list[Callable[[np.ndarray], float]]) -> Timing:
    """BFGS from the true values, which is a better start than a user has."""
    start = np.array([B.truth["intercept"], B.truth["voltage"], np.log(B.truth["shape"])])
    return _loop(lambda height: -minimize(lambda point: -height(point), start).fun, likelihoods)


def chen_loop(data: alt.Data) -> Timing:
    """BFGS from the true values, on samples of the Chen step test."""

    def fit(rows: pd.DataFrame) -> float:
        time, count, failed = rows.time.to_numpy(), rows["count"].to_numpy(), (rows.status == "failed").to_numpy()

        def loss(point: np.ndarray) -> float:
            (slow, fast), (lam, beta) = np.exp(point[1] * np.array([1, 2]) - point[0]), np.exp(point[2:])
            exposure = slow * np.minimum(time, 1) + fast * np.maximum(time - 1, 0)
            power = exposure**beta
            log_hazard = np.log(lam * beta * power / exposure * np.where(time > 1, fast, slow)) + power
            return float(count @ (lam * np.expm1(power) - failed * log_hazard))

        return float(-minimize(loss, [1.0, 0.8, np.log(0.5), np.log(0.8)]).fun)

    return _loop(fit, [rows for _, rows in data.to_frame().groupby("replicate")])


def _weibull_terms(point: np.ndarray, log_time: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log hazard and the cumulative one, of (log scale at 110 °C, energy, log shape)."""
    z = np.exp(point[2]) * (log_time - point[0] - point[1] * (x - 11604.518 / 383.15))
    return point[2] + z - log_time, np.exp(z)


def _centred(truth: Mapping[str, float], prefix: str = "") -> list[float]:
    intercept, energy, shape = (truth[prefix + name] for name in ("intercept", "temp_c", "shape"))
    return [intercept + energy * 11604.518 / 383.15, energy, np.log(shape)]


def _samples(data: alt.Data) -> list[pd.DataFrame]:
    return [rows.assign(x=11604.518 / (rows.temp_c + 273.15)) for _, rows in data.to_frame().groupby("replicate")]


def masked_loop(data: alt.Data, truth: Mapping[str, float]) -> Timing:
    """BFGS from the true values."""

    def fit(rows: pd.DataFrame) -> float:
        log_time, x, count = np.log(rows.time.to_numpy()), rows.x.to_numpy(), rows["count"].to_numpy()
        bond, oxide = (rows["mode"].isin([name, "unknown"]).to_numpy() for name in ("bond", "oxide"))

        def loss(point: np.ndarray) -> float:
            (first, total), (second, more) = (_weibull_terms(own, log_time, x) for own in (point[:3], point[3:]))
            hazard = bond * np.exp(first) + oxide * np.exp(second) + ~(bond | oxide)
            return float(count @ (total + more - np.log(hazard)))

        return float(-minimize(loss, [*_centred(truth, "bond."), *_centred(truth, "oxide.")]).fun)

    return _loop(fit, _samples(data))


def batch_loop(data: alt.Data, truth: Mapping[str, float]) -> Timing:
    """BFGS from the true values, with each batch's integral on a grid that is fine enough for 1e-4."""
    scores = np.linspace(-6, 6, 81)[:, None]

    def fit(rows: pd.DataFrame) -> float:
        log_time, x, failed = np.log(rows.time.to_numpy()), rows.x.to_numpy(), (rows.status == "failed").to_numpy()
        members = pd.get_dummies(rows.lot).to_numpy() * rows["count"].to_numpy()[:, None]

        def loss(point: np.ndarray) -> float:
            log_hazard, total = _weibull_terms(point, log_time - np.exp(point[3]) * scores, x)
            each = (failed * (log_hazard - np.exp(point[3]) * scores) - total) @ members
            return float(-logsumexp(each - scores**2 / 2, axis=0, b=0.15 / np.sqrt(2 * np.pi)).sum())

        return float(-minimize(loss, [*_centred(truth), np.log(truth["lot.sd"])]).fun)

    return _loop(fit, _samples(data))


def destructive_loop(data: alt.Data) -> Timing:
    """BFGS on the likelihood of a power path, from the true values."""

    def fit(columns: np.ndarray) -> float:
        time, value, x = columns

        def loss(point: np.ndarray) -> float:
            misses = value - point[0] + (time * np.exp(-point[2] - point[3] * x)) ** point[1]
            return float((misses**2).sum() / 2 / np.exp(2 * point[4]) + len(time) * (point[4] + np.log(2 * np.pi) / 2))

        return float(-minimize(loss, [100, 0.6, 3, 0.55, np.log(3)]).fun)

    return _loop(fit, [own[["time", "value", "x"]].to_numpy().T for _, own in _readings(data).groupby("replicate")])


def metropolis(
    log_density: Callable[[np.ndarray], float], start: np.ndarray, covariance: np.ndarray, steps: int
) -> np.ndarray:
    generator, path = np.random.default_rng(0), np.empty((steps, len(start)))
    moves = generator.multivariate_normal(0 * start, covariance * 2.38**2 / len(start), steps)
    point, height = start, log_density(start)
    with np.errstate(all="ignore"):
        for step, (move, threshold) in enumerate(zip(moves, np.log(generator.random(steps)), strict=True)):
            if (proposed := log_density(point + move)) - height > threshold:
                point, height = point + move, proposed
            path[step] = point
    return path
