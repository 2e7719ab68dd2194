"""Summaries of posterior draws, over any leading axes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxalt.bayes.diagnostics import diagnose
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.support.errors import InputError, require_number, unknown

LOSSES = ("squared", "absolute", "linex", "entropy")


class Marginal(NamedTuple):
    """One quantity's posterior: floats for one data set, and arrays for many.

    `lower` and `upper` have equal tails, and `hpd_lower` to `hpd_upper` is the shortest interval (Chen and Shao,
    1999). `ess` and `ess_tail` are effective numbers of draws, and `mcse` is the Monte Carlo error of the mean.
    """

    mean: Numbers
    median: Numbers
    sd: Numbers
    lower: Numbers
    upper: Numbers
    hpd_lower: Numbers
    hpd_upper: Numbers
    rhat: Numbers
    ess: Numbers
    ess_tail: Numbers
    mcse: Numbers


@np.errstate(invalid="ignore")
def sorted_quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    place = share * (ordered.shape[-1] - 1)
    below, above = ordered[..., int(np.floor(place))], ordered[..., int(np.ceil(place))]
    return np.where(below == above, below, below * (1 - place % 1) + above * (place % 1))


def equal_tails(ordered: np.ndarray, level: float, side: str = "both") -> tuple[np.ndarray, np.ndarray]:
    """The end that a one-sided bound does not ask for is NaN."""
    tail = (1 - level) / (2 if side == "both" else 1)
    lower, upper = sorted_quantile(ordered, tail), sorted_quantile(ordered, 1 - tail)
    return (lower * np.nan if side == "upper" else lower), (upper * np.nan if side == "lower" else upper)


@np.errstate(invalid="ignore")
def shortest(ordered: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    span = min(max(int(level * ordered.shape[-1]), 1), ordered.shape[-1] - 1)
    widths = ordered[..., span:] - ordered[..., :-span]
    first = np.where(np.isnan(widths), np.inf, widths).argmin(axis=-1)[..., None]
    return np.take_along_axis(ordered, first, -1)[..., 0], np.take_along_axis(ordered, first + span, -1)[..., 0]


def pooled_and_sorted(draws: np.ndarray) -> np.ndarray:
    return np.sort(draws.reshape(*draws.shape[:-2], -1), axis=-1)


@np.errstate(invalid="ignore", over="ignore")
def marginal(draws: np.ndarray, ordered: np.ndarray, level: float, side: str = "both") -> Marginal:
    """From draws of shape (..., chains, draws), and the same pooled and sorted."""
    centre = (ordered.mean(axis=-1), sorted_quantile(ordered, 0.5), ordered.std(axis=-1, ddof=1))
    return Marginal(*centre, *equal_tails(ordered, level, side), *shortest(ordered, level), *diagnose(draws, ordered))


@dataclass(frozen=True)
class Loss:
    """LINEX loss is exp(c e) - c e - 1 for an error e, and general entropy loss the same for the error of the log.
    A balanced loss gives `weight` to the distance from the maximum-likelihood estimate."""

    kind: str = "squared"
    c: float | None = None
    weight: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in LOSSES:
            raise unknown("loss", self.kind, LOSSES)
        if (self.kind in ("linex", "entropy")) != (self.c is not None and require_number("c", self.c) != 0):
            raise InputError("The linex and entropy losses need a c that is not zero, and the others take none.")
        if not 0 <= require_number("weight", self.weight) <= 1 or (
            self.weight and self.kind not in ("squared", "linex")
        ):
            raise InputError("A weight from 0 to 1 balances the squared or the linex loss, and no other.")

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def estimate(self, ordered: np.ndarray, mle: Numbers = None) -> np.ndarray:
        """NaN under entropy loss where a draw is not positive."""
        if self.kind == "absolute":
            return sorted_quantile(ordered, 0.5)
        if self.c is None:
            mean = ordered.mean(axis=-1)
            return self.weight * mle + (1 - self.weight) * mean if self.weight else mean
        exponents = -self.c * (np.log(ordered) if self.kind == "entropy" else ordered)
        largest = np.maximum(exponents[..., :1], exponents[..., -1:])
        log_mean = largest[..., 0] + np.log1p(np.expm1(exponents - largest).mean(axis=-1))
        log_mean = np.where(np.isinf(largest[..., 0]), largest[..., 0], log_mean)
        if self.weight:
            log_mean = np.logaddexp(np.log(self.weight) - self.c * mle, np.log1p(-self.weight) + log_mean)
        return np.exp(-log_mean / self.c) if self.kind == "entropy" else -log_mean / self.c
