"""One maximum-likelihood fit."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.compiler import host
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting import storage
from jaxalt.fitting.intervals.corrections import point_estimates
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate, linearise, require_likelihood
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import predictions_of, single_bounds, single_intervals
from jaxalt.fitting.summary.results import Interval, Summary, first_of
from jaxalt.fitting.summary.summaries import criteria, summarise
from jaxalt.model.model import Model
from jaxalt.model.variants import Estimator, estimated_by
from jaxalt.quantities.life import Quantity, as_quantities
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Displayable, blocks_of
from jaxalt.support.errors import InputError, NoEstimateError
from jaxalt.support.files import PathLike


class Fit(Displayable):
    """The result of `fit`. Check `status` first: without an estimate, asking for a number raises NoEstimateError."""

    def __init__(self, estimation: Estimation) -> None:
        assert isinstance(estimation.data, Data)
        self._estimation, self.model, self.data = estimation, estimation.model.given, estimation.data
        self.status: str = STATUSES[estimation.solution.status[0]]

    @property
    def has_estimate(self) -> bool:
        return bool(self._estimation.solution.found[0])

    @cached_property
    def message(self) -> str:
        """The verdict in words. Without an estimate it says why, and what to do."""
        return verdicts.message_for(self._estimation, self.data)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(verdicts.warnings_for(self._estimation, self.data))

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.parameter_names, found_estimation(self).parameters()[0].tolist(), strict=True))

    @property
    def log_likelihood(self) -> float:
        return criteria(found_estimation(self))["log_likelihood"]

    @property
    def covariance(self) -> np.ndarray:
        """In the order of `model.parameter_names`, with zeros for a parameter that is fixed or on a bound."""
        return found_estimation(self).covariance()[0]

    @property
    def information(self) -> np.ndarray:
        """The observed information: minus the Hessian at the estimate. It has zeros where `covariance` has."""
        return covariance_from(self.covariance[None], self._estimation.solution.held)[0]

    @property
    def aic(self) -> float:
        return criteria(found_estimation(self))["aic"]

    @property
    def aicc(self) -> float:
        """AIC corrected for the number of units."""
        return criteria(found_estimation(self))["aicc"]

    @property
    def bic(self) -> float:
        return criteria(found_estimation(self))["bic"]

    @host
    def estimate(
        self,
        quantity: Quantity | str,
        *,
        correction: str | None = None,
        information: str = "observed",
        resamples: int = 1999,
        seed: int = 0,
        plan: Plan | None = None,
    ) -> float:
        """The estimate of a quantity. `correction` removes bias: "bootstrap", or "lognormal" for a positive one."""
        found, resampling = found_estimation(self), Resampling(resamples, seed, plan)
        values, lost = point_estimates(found, found.targets([quantity]), correction, information, resampling)
        warn_of_lost(int(lost.sum()), resamples)
        if np.isnan(values[0, 0]) and (refusal := found.targets([quantity])[0].refusal):
            raise InputError(refusal)
        return float(values[0, 0])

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
        """A confidence interval, by "wald", "profile", "adjusted", "exact", "calibrated", "bootstrap", "bootstrap-t" or
        "bca". Only "exact" needs no estimate.

        `side` is "both", "lower", "upper", or "safe" for the quantity's cautious bound. Wald and bootstrap-t intervals
        are built on the "linked" (log or logit) scale, or the "plain" one. Resamples, the adjustment and "expected"
        information follow `plan`, or else the plan that the data show.
        """
        request = Request(method, level, side, scale, information)
        estimation = self._estimation if method == "exact" else found_estimation(self)
        return single_intervals(estimation, [quantity], request, Resampling(resamples, seed, plan))[0]

    def bounds(
        self, quantity: Quantity | str, *, level: float = 0.95, side: str = "both", plan: Plan | None = None
    ) -> Interval:
        """What the data show of a quantity, with or without a maximum: exact bounds where they apply, and else those
        of the profile. The `estimate` is NaN unless the data determine it."""
        return single_bounds(self._estimation, [quantity], level, side, plan)[0]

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
        """A prediction interval for a `NextLife` or a `FailuresWithin`, with the doubt of that interval method."""
        request, resampling = Request(method, level, side), Resampling(resamples, seed, plan)
        return first_of(predictions_of(found_estimation(self), quantity, request, resampling))

    @host
    def profile(self, quantity: Quantity | str, values: Sequence[float] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The profile curve: values of the quantity, and the highest log-likelihood at each.

        Without `values`, they span the 99.9% interval.
        """
        require_likelihood((found := found_estimation(self)).model, "A profile")
        targets = found.targets([quantity])
        linear, scale = linearise(found.model, targets, found.solution), targets[0].range
        arguments = (found.model, found.batch, found.limits, found.solution, targets, linear)
        if values is None:
            ends = along_profile(*arguments, np.array([[[-3.3, 3.3]]]), by_root=True)[0, 0]
            widest = 10 * np.nan_to_num(linear.std_error(found.solution.covariance)[0, 0]) or np.inf
            ends = np.clip(np.where(np.isnan(ends), [-np.inf, np.inf], ends), -widest, widest)
            offsets = np.concatenate([np.linspace(ends[0], 0, 30, endpoint=False), np.linspace(0, ends[1], 31)])
            points = scale.unlink(linear.value[0, 0] + offsets)
        else:
            points = np.array(values, float).ravel()
            if not ((points > scale.lower) & (points < scale.upper)).all():
                raise InputError(
                    f"The values of {targets[0].name} must lie between {scale.lower:g} and {scale.upper:g}."
                )
            offsets = scale.link(points, np) - linear.value[0, 0]
        roots = along_profile(*arguments, offsets[None, None], by_root=False)[0, 0]
        return points, self.log_likelihood - roots**2 / 2

    def summary(
        self,
        quantities: Sequence[Quantity] = (),
        method: str = "profile",
        *,
        level: float = 0.95,
        side: str = "both",
        scale: str = "linked",
        information: str = "observed",
        resamples: int = 1999,
        seed: int = 0,
        plan: Plan | None = None,
    ) -> Summary:
        """The parameters and these quantities, each with its `interval`."""
        request, resampling = Request(method, level, side, scale, information), Resampling(resamples, seed, plan)
        return summarise(self._estimation, as_quantities(quantities), request, resampling)

    def save(self, path: PathLike) -> None:
        """Write the fit, with its model and data, as versioned JSON. `load` reads it."""
        storage.save(self._estimation, path)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary(method="wald"))


def found_estimation(fit: Fit) -> Estimation:
    """Raises NoEstimateError where there is no estimate."""
    if not fit.has_estimate:
        raise NoEstimateError(fit.message)
    return fit._estimation


def warn_of_lost(lost: int, resamples: int) -> None:
    if lost:
        warnings.warn(
            f"{lost:,} of {resamples:,} resamples had no estimate, and are not in the correction.", stacklevel=4
        )


@host
def fit(
    model: Model,
    data: Data,
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    solver: str = "newton",
    estimator: Estimator = "mle",
) -> Fit:
    """Fit by maximum likelihood, or by another `estimator`: "spacings", "least-squares", "weighted-least-squares",
    "divergence=ALPHA", or your own JAX function of a Distribution and the rows, which is maximised.

    `fixed` holds parameters at known values. `bounds` gives (low, high) pairs, with None for an open end. `solver`
    is "newton" or "lbfgs".
    """
    if isinstance(data, list | tuple) or getattr(data, "replicates", None) is not None:
        raise InputError("These are several data sets. Use fit_many, or pick one by its index.")
    return Fit(estimate(estimated_by(bound_to(model, data), estimator), data, fixed, bounds, solver))


@host
def load(path: PathLike, model: Model | None = None) -> Fit:
    """Read a saved fit. If it used your own function, distribution or relation, give its `model` again."""
    return Fit(storage.load(path, model))


def estimation_of(fit: Fit) -> Estimation:
    return fit._estimation
