"""What an interval method is. The methods themselves are listed in `table`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.intervals.requests import Request, Resampling, unlinked
from jaxalt.fitting.intervals.resampling import Replicas
from jaxalt.fitting.solve.estimation import Estimation, Linear
from jaxalt.quantities.contract import Target
from jaxalt.simulation.plans import Plan


class Question(NamedTuple):
    """One request for a batch of fits, with what is worked out for every method alike."""

    estimation: Estimation
    targets: Sequence[Target]
    request: Request
    plan: Plan | None
    """The one that the user gave."""
    linear: Linear
    """The estimates on the link scale, and their gradients."""
    std_error: Float[np.ndarray, "sets targets"]
    """On the link scale."""
    critical: Float[np.ndarray, "*sets targets 2"]
    """For each end, the normal quantile; or for a method that resamples, the quantile of its statistic. NaN for an end
    that is not wanted."""
    source: str
    """Where the resamples or the expected information came from, if there are any."""

    def ends_at(self, distances: Float[np.ndarray, "sets targets 2"]) -> Float[np.ndarray, "sets targets 2"]:
        """On the targets' own scales, from signed distances on the link scale."""
        return unlinked(self.targets, self.linear.value[:, :, None] + distances)


class Answer(NamedTuple):
    ends: Float[np.ndarray, "sets targets 2"]
    """Lower and upper, on the targets' own scales. NaN where the method gives none."""
    source: str
    """What the ends rest on, in words for the method's note."""


class IntervalMethod(ABC):
    resamples: ClassVar[bool] = False
    """True of every `ResamplingMethod`, and of no other."""
    needs_plan: ClassVar[bool] = False
    """It looks for the test's plan. So a list of data sets, each with a plan of its own, is taken one at a time."""
    needs_likelihood: ClassVar[bool] = True
    """It holds only for maximum likelihood, and is refused for the other estimators."""
    needs_estimate: ClassVar[bool] = True
    """It gives no ends where there is no finite MLE."""
    has_scale: ClassVar[bool] = False
    """Its ends depend on the request's `scale`."""
    follows_profile: ClassVar[bool] = False
    """It always needs the plain profile search, which can then be compiled while the fit runs."""

    @abstractmethod
    def ends(self, question: Question) -> Answer: ...

    @abstractmethod
    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        """A sentence that says how the intervals were made. `source` is that of the `Answer`."""


class ResamplingMethod(IntervalMethod):
    """A method whose critical values are quantiles of some statistic over bootstrap resamples."""

    resamples = True
    needs_plan = True
    needs_roots: ClassVar[bool] = False
    """It reads `Replicas.root`, which costs a profile for each resample."""
    needs_scores: ClassVar[bool] = False
    """It reads `Replicas.score`."""

    @abstractmethod
    def statistic(
        self, request: Request, targets: Sequence[Target], linked: Float[np.ndarray, "sets targets"], replicas: Replicas
    ) -> Float[np.ndarray, "sets resamples targets"]:
        """NaN for a resample that gives none. `linked` holds the original estimates, on the link scale."""

    def chances(
        self,
        request: Request,
        targets: Sequence[Target],
        linked: Float[np.ndarray, "sets targets"],
        replicas: Replicas,
        weighted: bool,
    ) -> Float[np.ndarray, "*sets targets 2"]:
        """At which to take the statistic's quantiles. `weighted` resamples are random weights on the data."""
        return request.chances(targets)

    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        return f"{request}s from {resampling.resamples:,} resamples, seed {resampling.seed}, following {source}."
