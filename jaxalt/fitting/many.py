"""Maximum-likelihood fits of a batch of data sets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.fits import Fit, warn_of_lost
from jaxalt.fitting.intervals.corrections import point_estimates
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.intervals.without_mle import bounds, bounds_request
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate
from jaxalt.fitting.solve.estimators import estimator_for
from jaxalt.fitting.summary.answers import predictions_of
from jaxalt.fitting.summary.results import Interval, batch_interval
from jaxalt.model.model import Model, given_model, observed
from jaxalt.model.variants import EstimatorChoice
from jaxalt.quantities.contract import Quantity
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Displayable, Table

if TYPE_CHECKING:
    import pandas as pd


class Fits(Displayable):
    """The result of `fit_many`: arrays with an entry for each data set, which is NaN where it has no estimate.

    Index it to get one `Fit`.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation
        self.model = given_model(estimation.model)
        self.data = estimation.data

    def __len__(self) -> int:
        return self._estimation.size

    def __getitem__(self, index: int) -> Fit:
        # The range resolves a negative index, and refuses one that is too large.
        position = range(len(self))[index]
        return Fit(self._estimation.one(position))

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    @property
    def status(self) -> np.ndarray:
        """The `Fit.status` of each data set."""
        return np.array(STATUSES)[self._estimation.solution.status]

    @property
    def status_counts(self) -> dict[str, int]:
        """How many data sets have each status that occurs."""
        return count_statuses(self._estimation.solution.status, STATUSES)

    @property
    def has_estimate(self) -> Bool[np.ndarray, "sets"]:
        """Whether a maximum was found, for each data set."""
        return self._estimation.solution.found

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, "sets"]]:
        """The estimates by name."""
        return dict(zip(self.model.parameter_names, self._estimation.parameters().T, strict=True))

    @property
    def log_likelihood(self) -> Float[np.ndarray, "sets"]:
        """The log-likelihood at each estimate. It is NaN for an estimator other than maximum likelihood."""
        known = self.has_estimate & self._estimation.estimator.has_likelihood
        return np.where(known, self._estimation.solution.log_likelihood, np.nan)

    @property
    def covariance(self) -> Float[np.ndarray, "sets parameters parameters"]:
        """The `Fit.covariance` of each data set."""
        return self._estimation.covariance()

    @host
    @always_compiled()
    def estimate(
        self,
        quantity: Quantity | str,
        *,
        correction: str | None = None,
        information: str = "observed",
        resamples: int = 1999,
        seed: int = 0,
        plan: Plan | None = None,
    ) -> Float[np.ndarray, "sets"]:
        """The estimate of a quantity in each data set. The arguments are those of `Fit.estimate`.

        Returns:
            An array, with NaN where there is no estimate.
        """
        targets = self._estimation.targets([quantity])
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        values, lost = point_estimates(self._estimation, targets, correction, information, resampling)
        warn_of_lost(int(lost.sum()), resamples * int(self.has_estimate.sum()))
        return values[:, 0]

    @host
    @always_compiled()
    def interval(
        self,
        quantity: Quantity | str,
        method: str = "profile",
        *,
        level: float = 0.95,
        side: str = "both",
        scale: str = "linked",
        information: str = "observed",
        resamples: int = 1999,
        seed: int = 0,
        plan: Plan | None = None,
    ) -> Interval:
        """A confidence interval in each data set. The arguments are those of `Fit.interval`.

        Returns:
            One `Interval`, whose numbers are arrays.
        """
        request = Request(method=method, level=level, side=side, scale=scale, information=information)
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        targets = self._estimation.targets([quantity])
        ends = intervals(self._estimation, targets, [request], resampling)[0]
        return batch_interval(targets[0], ends, request, resampling)

    @host
    @always_compiled()
    def bounds(
        self, quantity: Quantity | str, *, level: float = 0.95, side: str = "both", plan: Plan | None = None
    ) -> Interval:
        """What each data set shows, with or without a maximum. The arguments are those of `Fit.bounds`.

        Returns:
            One `Interval`, whose numbers are arrays.
        """
        request = bounds_request(self._estimation, level, side)
        resampling = Resampling(plan=plan)
        targets = self._estimation.targets([quantity])
        ends = bounds(self._estimation, targets, request, resampling)
        return batch_interval(targets[0], ends, request, resampling)

    def predict(
        self,
        quantity: Quantity,
        method: str = "profile",
        *,
        level: float = 0.95,
        side: str = "both",
        resamples: int = 1999,
        seed: int = 0,
        plan: Plan | None = None,
    ) -> Interval:
        """A prediction interval from each data set. The arguments are those of `Fit.predict`.

        Returns:
            One `Interval`, whose numbers are arrays.
        """
        request = Request(method=method, level=level, side=side)
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        return predictions_of(self._estimation, quantity, request, resampling)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each data set: its status, log-likelihood and parameters."""
        import pandas as pd

        return pd.DataFrame({"status": self.status, "log_likelihood": self.log_likelihood} | self.parameters)

    def _blocks(self) -> list[Block]:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.status_counts.items())
        blocks: list[Block] = [f"{len(self):,} fits of {self.model}: {counts}"]
        found = self.has_estimate
        if found.any():
            rows = [[name, *np.quantile(values[found], [0.05, 0.5, 0.95])] for name, values in self.parameters.items()]
            blocks.append(Table(["parameter", "5%", "median", "95%"], rows))
        return blocks


def count_statuses(codes: np.ndarray, names: Sequence[str]) -> dict[str, int]:
    counts = np.bincount(codes.astype(int))
    return {name: int(count) for name, count in zip(names, counts, strict=False) if count}


@host
@always_compiled()
def fit_many(
    model: Model,
    data: Data | Sequence[Data],
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    solver: str = "newton",
    estimator: EstimatorChoice = "mle",
) -> Fits:
    """Fit one model to each of many data sets. No data set affects another's result.

    Args:
        model: The life distribution, and how it depends on stress.
        data: A batch from `simulate`, or a list of single data sets.
        fixed: Holds parameters at known values, by name.
        bounds: A (low, high) pair for a parameter, by name, with None for an open end.
        solver: "newton" or "lbfgs".
        estimator: "mle", "spacings", "least-squares", "weighted-least-squares", "divergence=ALPHA", or your own JAX
            function of a Distribution and the rows, which is maximised.

    Returns:
        The fits, as arrays with an entry for each data set.
    """
    data = observed(model, data)
    bound_model = bound_to(model, data)
    return Fits(estimate(bound_model, data, fixed, bounds, solver, estimator_for(bound_model, estimator)))


def estimation_of_many(fits: Fits) -> Estimation:
    return fits._estimation
