"""One maximum-likelihood fit."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting import storage
from jaxalt.fitting.intervals.corrections import point_estimates
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate, linearise
from jaxalt.fitting.solve.estimators import estimator_for
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import predictions_of, single_bounds, single_intervals
from jaxalt.fitting.summary.results import Interval, Summary, first_of
from jaxalt.fitting.summary.summaries import criteria, summarise
from jaxalt.model.model import Model, given_model, observed
from jaxalt.model.variants import EstimatorChoice
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.places import as_quantities
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Displayable, blocks_of
from jaxalt.support.errors import InputError, NoEstimateError
from jaxalt.support.files import PathLike

# By default a profile curve spans these signed likelihood roots, which give the 99.9% interval.
_PROFILE_ROOT = 3.3
# Where that interval is open or very wide, the curve stops this many standard errors from the estimate.
_MOST_STANDARD_ERRORS = 10
# Enough for a smooth plot.
_POINTS_ON_A_SIDE = 30
# Past `warn_of_lost`, the method and its `host` wrapper, to the user's line.
_USER_STACK_LEVEL = 4


class Fit(Displayable):
    """The result of `fit`. Check `status` first: without an estimate, asking for a number raises NoEstimateError.

    Attributes:
        model: The model, with whatever it took from the data.
        data: The data that were fitted.
        status: "converged", "at_bound" or "local_maximum" with an estimate, and "no_finite_mle", "not_identified" or
            "not_converged" without one.
    """

    def __init__(self, estimation: Estimation) -> None:
        assert isinstance(estimation.data, Data)
        self._estimation = estimation
        self.model = given_model(estimation.model)
        self.data = estimation.data
        self.status: str = STATUSES[estimation.solution.status[0]]

    @property
    def has_estimate(self) -> bool:
        """Whether a maximum was found."""
        return bool(self._estimation.solution.found[0])

    @cached_property
    def message(self) -> str:
        """The verdict in words. Without an estimate it says why, and what to do."""
        return verdicts.message_for(self._estimation, self.data)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What may make the fit misleading, each with what to do."""
        return tuple(verdicts.warnings_for(self._estimation, self.data))

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates by name, with the fixed values."""
        values = found_estimation(self).parameters()[0].tolist()
        return dict(zip(self.model.parameter_names, values, strict=True))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimate."""
        return criteria(found_estimation(self))["log_likelihood"]

    @property
    def covariance(self) -> Float[np.ndarray, "parameters parameters"]:
        """In the order of `model.parameter_names`, with zeros for a parameter that is fixed or on a bound."""
        return found_estimation(self).covariance()[0]

    @property
    def information(self) -> Float[np.ndarray, "parameters parameters"]:
        """The observed information: minus the Hessian at the estimate. It has zeros where `covariance` has."""
        return covariance_from(self.covariance[None], self._estimation.solution.held)[0]

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return criteria(found_estimation(self))["aic"]

    @property
    def aicc(self) -> float:
        """AIC corrected for the number of units."""
        return criteria(found_estimation(self))["aicc"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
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
        """The estimate of a quantity.

        Args:
            quantity: A quantity such as `Quantile(0.1, at=...)`, or a parameter's name.
            correction: Removes bias: "bootstrap", or "lognormal" for a positive quantity.
            information: "observed" or "expected", for the variance that the lognormal correction takes.
            resamples: How many resamples the bootstrap correction takes.
            seed: Seeds the resamples.
            plan: The plan that resamples and expected information follow. By default it is the one that the data show.

        Returns:
            The quantity at the estimated parameters, less any correction.
        """
        estimation = found_estimation(self)
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        targets = estimation.targets([quantity])
        values, lost = point_estimates(estimation, targets, correction, information, resampling)
        warn_of_lost(int(lost.sum()), resamples)
        value = float(values[0, 0])
        if np.isnan(value) and targets[0].refusal:
            raise InputError(targets[0].refusal)
        return value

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
        """A confidence interval for a quantity.

        Args:
            quantity: A quantity such as `Quantile(0.1, at=...)`, or a parameter's name.
            method: "wald", "profile", "adjusted", "exact", "calibrated", "bootstrap", "bootstrap-t" or "bca". Only
                "exact" needs no estimate.
            level: The confidence level.
            side: "both", "lower", "upper", or "safe" for the quantity's conservative bound.
            scale: Where Wald and bootstrap-t intervals are built: the "linked" (log or logit) scale, or the "plain"
                one.
            information: "observed", or for Wald intervals "expected".
            resamples: How many resamples a resampling method takes.
            seed: Seeds the resamples.
            plan: The plan that resamples, the adjustment and expected information follow. By default it is the one
                that the data show.

        Returns:
            The estimate with its standard error and bounds.
        """
        request = Request(method=method, level=level, side=side, scale=scale, information=information)
        estimation = found_estimation(self) if INTERVAL_METHODS[method].needs_estimate else self._estimation
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        return single_intervals(estimation, [quantity], request, resampling)[0]

    def bounds(
        self, quantity: Quantity | str, *, level: float = 0.95, side: str = "both", plan: Plan | None = None
    ) -> Interval:
        """What the data show of a quantity, with or without a maximum.

        Args:
            quantity: A quantity such as `Quantile(0.1, at=...)`, or a parameter's name.
            level: The confidence level.
            side: "both", "lower", "upper", or "safe" for the quantity's conservative bound.
            plan: The test's plan. By default it is the one that the data show.

        Returns:
            Exact bounds where they apply, and else those of the profile. The `estimate` is NaN unless the data
            determine it.
        """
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
        """A prediction interval, which holds both chance and the uncertainty of the parameters.

        Args:
            quantity: A `NextLife` or a `FailuresWithin`.
            method: The interval method that gives the uncertainty of the parameters, as in `interval`.
            level: The chance that the interval holds the outcome.
            side: "both", "lower", "upper", or "safe" for the quantity's conservative bound.
            resamples: How many resamples a resampling method takes.
            seed: Seeds the resamples.
            plan: The plan that resamples, the adjustment and expected information follow. By default it is the one
                that the data show.

        Returns:
            The estimate with its prediction bounds. It has no standard error.
        """
        request = Request(method=method, level=level, side=side)
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        return first_of(predictions_of(found_estimation(self), quantity, request, resampling))

    @host
    def profile(
        self, quantity: Quantity | str, values: Sequence[float] | None = None
    ) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
        """The profile log-likelihood of a quantity.

        Args:
            quantity: A quantity such as `Quantile(0.1, at=...)`, or a parameter's name.
            values: The values of the quantity to profile at. By default they span its 99.9% interval.

        Returns:
            The values, and the highest log-likelihood at each.
        """
        estimation = found_estimation(self)
        estimation.estimator.require_likelihood("A profile")
        targets = estimation.targets([quantity])
        linear = linearise(estimation.model, targets, estimation.solution)
        value_range = targets[0].range
        # Offsets are from the estimate, on the link scale.
        centre = linear.value[0, 0]
        follow_profile = partial(
            along_profile, estimation.model, estimation.batch, estimation.limits, estimation.solution, targets, linear
        )
        if values is None:
            end_roots = np.array([[[-_PROFILE_ROOT, _PROFILE_ROOT]]])
            ends = follow_profile(end_roots, by_root=True)[0, 0]
            std_error = linear.std_error(estimation.solution.covariance)[0, 0]
            offsets = _offsets_between(ends, std_error)
            points = value_range.unlink(centre + offsets)
        else:
            points = np.array(values, float).ravel()
            if not ((points > value_range.lower) & (points < value_range.upper)).all():
                raise InputError(
                    f"The values of {targets[0].name} must lie between {value_range.lower:g} and {value_range.upper:g}."
                )
            offsets = value_range.link(points, np) - centre
        roots = follow_profile(offsets[None, None], by_root=False)[0, 0]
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
        """The verdict, the parameters and these quantities, each with its `interval`.

        Args:
            quantities: What to estimate besides the parameters.
            method: The interval method, as in `interval`.
            level: The confidence level.
            side: "both", "lower", "upper", or "safe" for the quantity's conservative bound.
            scale: Where Wald and bootstrap-t intervals are built: the "linked" (log or logit) scale, or the "plain"
                one.
            information: "observed", or for Wald intervals "expected".
            resamples: How many resamples a resampling method takes.
            seed: Seeds the resamples.
            plan: The plan that resamples, the adjustment and expected information follow. By default it is the one
                that the data show.

        Returns:
            A summary that prints as tables. Without an estimate, it has the bounds that still hold.
        """
        request = Request(method=method, level=level, side=side, scale=scale, information=information)
        resampling = Resampling(resamples=resamples, seed=seed, plan=plan)
        return summarise(self._estimation, as_quantities(quantities), request, resampling)

    def save(self, path: PathLike) -> None:
        """Write the fit, with its model and data, as versioned JSON. `load` reads it.

        Args:
            path: The file to write.
        """
        storage.save(self._estimation, path)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary(method="wald"))


def _offsets_between(ends: Float[np.ndarray, "2"], std_error: float) -> Float[np.ndarray, "points"]:
    """A grid from one end of a profile to the other, through 0. An end that was not found is NaN."""
    widest = _MOST_STANDARD_ERRORS * np.nan_to_num(std_error) or np.inf
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    lower, upper = np.clip(ends, -widest, widest)
    below = np.linspace(lower, 0, _POINTS_ON_A_SIDE, endpoint=False)
    above = np.linspace(0, upper, _POINTS_ON_A_SIDE + 1)
    return np.concatenate([below, above])


def found_estimation(fit: Fit) -> Estimation:
    """Raises NoEstimateError where there is no estimate."""
    if not fit.has_estimate:
        raise NoEstimateError(fit.message)
    return fit._estimation


def warn_of_lost(lost: int, resamples: int) -> None:
    if lost:
        message = f"{lost:,} of {resamples:,} resamples had no estimate, and are not in the correction."
        warnings.warn(message, stacklevel=_USER_STACK_LEVEL)


@host
def fit(
    model: Model,
    data: Data,
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    solver: str = "newton",
    estimator: EstimatorChoice = "mle",
) -> Fit:
    # What is no Data at all is refused by `bound_to`.
    """Fit a model to one data set, by maximum likelihood unless another estimator is named.

    Args:
        model: The life distribution, and how it depends on stress.
        data: One data set, from `read` or `simulate`.
        fixed: Holds parameters at known values, by name.
        bounds: A (low, high) pair for a parameter, by name, with None for an open end.
        solver: "newton" or "lbfgs".
        estimator: "mle", "spacings", "least-squares", "weighted-least-squares", "divergence=ALPHA", or your own JAX
            function of a Distribution and the rows, which is maximised.

    Returns:
        The fit. Its `status` and `message` say whether an estimate exists.

    >>> import jaxalt as alt
    >>> model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")])
    >>> result = alt.fit(model, alt.example("motorettes"))
    >>> result.status
    'converged'
    >>> round(result.parameters["shape"], 2)
    3.07
    """
    is_batch = getattr(data, "replicates", None) is not None
    if is_batch or isinstance(data, list | tuple):
        raise InputError("These are several data sets. Use fit_many, or pick one by its index.")
    data = observed(model, data)
    bound_model = bound_to(model, data)
    return Fit(estimate(bound_model, data, fixed, bounds, solver, estimator_for(bound_model, estimator)))


@host
def load(path: PathLike, model: Model | None = None) -> Fit:
    """Read a saved fit.

    Args:
        path: A file from `Fit.save` or `--save`.
        model: The fit's model again, if it used your own function, distribution or relation.

    Returns:
        The fit as it was saved, without fitting again.
    """
    return Fit(storage.load(path, model))


def estimation_of(fit: Fit) -> Estimation:
    return fit._estimation
