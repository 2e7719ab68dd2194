"""What is asked of an interval method, and the arrays that it answers with."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxalt.quantities.life import Target
from jaxalt.simulation.plans import Plan
from jaxalt.support import limits
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError, require_count, require_number, unknown
from jaxalt.support.names import INFORMATIONS, METHODS, SCALES, SIDES

_NORMAL = NormalDist()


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
        choices = {"interval method": METHODS, "side": SIDES, "scale": SCALES, "information": INFORMATIONS}
        for (kind, known), value in zip(
            choices.items(), (self.method, self.side, self.scale, self.information), strict=True
        ):
            if value not in known:
                raise unknown(kind, value, known)
        if self.information == "expected" and self.method != "wald":
            raise InputError(
                f"Expected information applies to wald intervals, not to {self.method}. Change one of them."
            )

    @property
    def tail(self) -> float:
        """The least that any target gets."""
        return (1 - self.level) / (2 if self.side in ("both", "safe") else 1)

    def side_of(self, target: Target) -> str:
        return target.safe_side if self.side == "safe" else self.side

    def chances(self, targets: Sequence[Target]) -> np.ndarray:
        """(targets, 2): the chance that the truth lies below each end, and NaN for an end that is not wanted."""
        tail = 1 - self.level
        ends = {"both": (tail / 2, 1 - tail / 2), "lower": (tail, np.nan), "upper": (np.nan, 1 - tail)}
        return np.array([ends[self.side_of(target)] for target in targets])

    def scores(self, targets: Sequence[Target]) -> np.ndarray:
        chances = self.chances(targets)
        scores = [np.nan if np.isnan(chance) else _NORMAL.inv_cdf(chance) for chance in chances.ravel()]
        return np.reshape(scores, chances.shape)

    def __str__(self) -> str:
        kind = {"both": "interval", "safe": "cautious bound"}.get(self.side, f"{self.side} bound")
        return f"{percent(self.level)} {self.method} {kind}"


@dataclass(frozen=True)
class Resampling:
    resamples: int = 1999
    seed: int = 0
    plan: Plan | None = None

    def __post_init__(self) -> None:
        require_count("resamples", self.resamples, least=2, most=limits.RESAMPLES)
        require_count("The seed", self.seed, least=0)


def require_resamples(request: Request, resampling: Resampling) -> None:
    if resampling.resamples < (least := int(np.ceil(1 / request.tail - 1 - 1e-9))):
        raise InputError(f"A {request} needs at least {least:,} resamples, not {resampling.resamples:,}. Use more.")


class Ends(NamedTuple):
    """Arrays of (sets, targets) on the targets' own scales. `lost` counts the resamples without an estimate,
    and `unused` those that gave the method nothing. `source` says where resamples or expected information came from."""

    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lost: np.ndarray
    unused: np.ndarray
    source: str


def unlinked(targets: Sequence[Target], linked: np.ndarray, axis: int = 1) -> np.ndarray:
    def natural(target: Target, values: np.ndarray) -> np.ndarray:
        values = target.range.unlink(values)
        return np.where(values < 1.001 * target.floor, 0.0, values) if target.floor else values

    return np.stack([natural(target, linked.take(k, axis)) for k, target in enumerate(targets)], axis)


def slopes(targets: Sequence[Target], linked: np.ndarray, axis: int = 1) -> np.ndarray:
    return np.stack([target.range.slope(linked.take(k, axis)) for k, target in enumerate(targets)], axis)


def with_range_ends(
    limits: np.ndarray, request: Request, targets: Sequence[Target], answered: np.ndarray
) -> np.ndarray:
    """In the sets that were `answered`, an end that is not wanted becomes the end of the target's range."""
    ranges = np.array([target.range for target in targets])
    return np.where(np.isnan(request.chances(targets)) & answered[:, None, None], ranges, limits)
