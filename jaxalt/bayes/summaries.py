"""Summaries of posterior draws, over any leading axes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.bayes.diagnostics import Chains, SortedDraws, Statistic, diagnose
from jaxalt.support.errors import InputError, require_number, unknown

LOSSES = ("squared", "absolute", "linex", "entropy")


class Marginal(NamedTuple):
    """One quantity's posterior: floats for one data set, and arrays for many.

    `lower` and `upper` have equal tails, and `hpd_lower` to `hpd_upper` is the shortest interval (Chen and Shao,
    1999). `ess` and `ess_tail` are effective numbers of draws, and `mcse` is the Monte Carlo error of the mean.
    """

    mean: Float[Any, "*sets"]
    median: Float[Any, "*sets"]
    sd: Float[Any, "*sets"]
    lower: Float[Any, "*sets"]
    upper: Float[Any, "*sets"]
    hpd_lower: Float[Any, "*sets"]
    hpd_upper: Float[Any, "*sets"]
    rhat: Float[Any, "*sets"]
    ess: Float[Any, "*sets"]
    ess_tail: Float[Any, "*sets"]
    mcse: Float[Any, "*sets"]


@np.errstate(invalid="ignore")
def sorted_quantile(ordered: SortedDraws, share: float) -> Statistic:
    """Interpolates between the two nearest order statistics, which may be infinite."""
    place = share * (ordered.shape[-1] - 1)
    below = ordered[..., int(np.floor(place))]
    above = ordered[..., int(np.ceil(place))]
    fraction = place % 1
    return np.where(below == above, below, below * (1 - fraction) + above * fraction)


def tail_probability(level: float, side: str) -> float:
    """What lies beyond one end of an interval."""
    tails = 2 if side == "both" else 1
    return (1 - level) / tails


def equal_tails(ordered: SortedDraws, level: float, side: str = "both") -> tuple[Statistic, Statistic]:
    """The lower and upper ends. The end that a one-sided bound does not ask for is NaN."""
    tail = tail_probability(level, side)
    lower = sorted_quantile(ordered, tail)
    upper = sorted_quantile(ordered, 1 - tail)
    if side == "upper":
        lower = lower * np.nan
    if side == "lower":
        upper = upper * np.nan
    return lower, upper


@np.errstate(invalid="ignore")
def shortest(ordered: SortedDraws, level: float) -> tuple[Statistic, Statistic]:
    """The lower and upper ends of the shortest interval that holds a share `level` of the draws."""
    count = ordered.shape[-1]
    span = min(max(int(level * count), 1), count - 1)
    widths = ordered[..., span:] - ordered[..., :-span]
    first = np.where(np.isnan(widths), np.inf, widths).argmin(axis=-1)[..., None]
    lower = np.take_along_axis(ordered, first, -1)[..., 0]
    upper = np.take_along_axis(ordered, first + span, -1)[..., 0]
    return lower, upper


@np.errstate(invalid="ignore", over="ignore")
def marginal(draws: Chains, ordered: SortedDraws, level: float, side: str = "both") -> Marginal:
    """From the draws, and the same pooled and sorted."""
    lower, upper = equal_tails(ordered, level, side)
    hpd_lower, hpd_upper = shortest(ordered, level)
    diagnostics = diagnose(draws, ordered)
    return Marginal(
        mean=ordered.mean(axis=-1),
        median=sorted_quantile(ordered, 0.5),
        sd=ordered.std(axis=-1, ddof=1),
        lower=lower,
        upper=upper,
        hpd_lower=hpd_lower,
        hpd_upper=hpd_upper,
        rhat=diagnostics.rhat,
        ess=diagnostics.ess,
        ess_tail=diagnostics.ess_tail,
        mcse=diagnostics.mcse,
    )


def _log_mean_exp(exponents: SortedDraws) -> Statistic:
    """Without overflow. The exponents rise or fall along the last axis, so the largest is at one end."""
    largest = np.maximum(exponents[..., :1], exponents[..., -1:])
    shift = largest[..., 0]
    log_mean = shift + np.log1p(np.expm1(exponents - largest).mean(axis=-1))
    return np.where(np.isinf(shift), shift, log_mean)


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
        needs_c = self.kind in ("linex", "entropy")
        has_c = self.c is not None and require_number("c", self.c) != 0
        if needs_c != has_c or self.c == 0:
            raise InputError("The linex and entropy losses need a c that is not zero, and the others take none.")
        weight_in_range = 0 <= require_number("weight", self.weight) <= 1
        can_be_balanced = self.kind in ("squared", "linex")
        if not weight_in_range or (self.weight and not can_be_balanced):
            raise InputError("A weight from 0 to 1 balances the squared or the linex loss, and no other.")

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def estimate(self, ordered: SortedDraws, mle: Statistic | float = np.nan) -> Statistic:
        """The Bayes estimate. It is NaN under entropy loss where a draw is not positive."""
        if self.kind == "absolute":
            return sorted_quantile(ordered, 0.5)
        if self.c is None:
            mean = ordered.mean(axis=-1)
            if self.weight:
                return self.weight * mle + (1 - self.weight) * mean
            return mean

        # Entropy loss is LINEX loss on the log scale.
        values = np.log(ordered) if self.kind == "entropy" else ordered
        log_mean = _log_mean_exp(-self.c * values)
        if self.weight:
            log_mean = np.logaddexp(np.log(self.weight) - self.c * mle, np.log1p(-self.weight) + log_mean)
        linex_estimate = -log_mean / self.c
        return np.exp(linex_estimate) if self.kind == "entropy" else linex_estimate
