"""What is asked of an interval method, and the arrays that it answers with."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.fitting.solve.estimation import zero_at_floor
from jaxalt.quantities.contract import Target
from jaxalt.simulation.plans import Plan
from jaxalt.support import limits
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError, require_count, require_number, unknown
from jaxalt.support.names import INFORMATIONS, METHODS, SCALES, SIDES

_NORMAL = NormalDist()
# Keeps a count that is whole but for rounding from being raised to the next.
_ROUNDING = 1e-9


def _require_choice(kind: str, value: str, known: Sequence[str]) -> None:
    if value not in known:
        raise unknown(kind, value, known)


@dataclass(frozen=True)
class Request:
    """One kind of interval."""

    method: str = "profile"
    level: float = 0.95
    side: str = "both"
    scale: str = "linked"
    information: str = "observed"

    def __post_init__(self) -> None:
        require_number("The level (0.95 for 95%)", self.level, 0, 1)
        _require_choice("interval method", self.method, METHODS)
        _require_choice("side", self.side, SIDES)
        _require_choice("scale", self.scale, SCALES)
        _require_choice("information", self.information, INFORMATIONS)
        if self.information == "expected" and self.method != "wald":
            raise InputError(
                f"Expected information applies to wald intervals, not to {self.method}. Change one of them."
            )

    @property
    def tail(self) -> float:
        """The least chance beyond an end that any target gets. One with no safe side gets both ends."""
        if self.side in ("both", "safe"):
            return (1 - self.level) / 2
        return 1 - self.level

    def side_of(self, target: Target) -> str:
        return target.safe_side if self.side == "safe" else self.side

    def chances(self, targets: Sequence[Target]) -> Float[np.ndarray, "targets 2"]:
        """The chance that the truth lies below each end, and NaN for an end that is not wanted."""
        tail = 1 - self.level
        by_side = {"both": (tail / 2, 1 - tail / 2), "lower": (tail, np.nan), "upper": (np.nan, 1 - tail)}
        return np.array([by_side[self.side_of(target)] for target in targets])

    def scores(self, targets: Sequence[Target]) -> Float[np.ndarray, "targets 2"]:
        """The standard normal quantiles of the `chances`."""
        chances = self.chances(targets)
        wanted = ~np.isnan(chances)
        scores = np.full(chances.shape, np.nan)
        scores[wanted] = [_NORMAL.inv_cdf(chance) for chance in chances[wanted]]
        return scores

    def __str__(self) -> str:
        kind = {"both": "interval", "safe": "cautious bound"}.get(self.side, f"{self.side} bound")
        return f"{percent(self.level)} {self.method} {kind}"


@dataclass(frozen=True)
class Resampling:
    """How many resamples to draw, from which seed, and the test's plan if the user gave it."""

    resamples: int = 1999
    seed: int = 0
    plan: Plan | None = None

    def __post_init__(self) -> None:
        require_count("resamples", self.resamples, least=2, most=limits.RESAMPLES)
        require_count("The seed", self.seed, least=0)


def require_resamples(request: Request, resampling: Resampling) -> None:
    """An end is order statistic tail * (resamples + 1), which must be at least the first."""
    least = int(np.ceil(1 / request.tail - 1 - _ROUNDING))
    if resampling.resamples < least:
        raise InputError(f"A {request} needs at least {least:,} resamples, not {resampling.resamples:,}. Use more.")


class Ends(NamedTuple):
    """Estimates and intervals, on the targets' own scales."""

    estimate: Float[np.ndarray, "sets targets"]
    std_error: Float[np.ndarray, "sets targets"]
    lower: Float[np.ndarray, "sets targets"]
    upper: Float[np.ndarray, "sets targets"]
    lost: Int[np.ndarray, "sets targets"]
    """The number of resamples without an estimate."""
    unused: Int[np.ndarray, "sets targets"]
    """The number that gave the method nothing."""
    source: str
    """Where resamples or expected information came from."""


def unlinked(
    targets: Sequence[Target], linked: Float[np.ndarray, "*shape"], axis: int = 1
) -> Float[np.ndarray, "*shape"]:
    """From the link scale to the targets' own. The targets lie along `axis`."""
    columns = []
    for index, target in enumerate(targets):
        values = target.range.unlink(linked.take(index, axis))
        if target.floor:
            values = zero_at_floor(values, target.floor)
        columns.append(values)
    return np.stack(columns, axis)


def slopes(
    targets: Sequence[Target], linked: Float[np.ndarray, "*shape"], axis: int = 1
) -> Float[np.ndarray, "*shape"]:
    """The derivatives of `unlinked`, for the delta method."""
    return np.stack([target.range.slope(linked.take(index, axis)) for index, target in enumerate(targets)], axis)


def with_range_ends(
    limits: Float[np.ndarray, "sets targets 2"],
    request: Request,
    targets: Sequence[Target],
    answered: Bool[np.ndarray, "sets"],
) -> Float[np.ndarray, "sets targets 2"]:
    """In the sets that were `answered`, an end that is not wanted becomes the end of the target's range."""
    ranges = np.array([target.range for target in targets])
    unwanted = np.isnan(request.chances(targets))
    return np.where(unwanted & answered[:, None, None], ranges, limits)
