"""One maximum-likelihood fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxalt.compiler import host
from jaxalt.design.plans import Plan
from jaxalt.display import Block, Caution, Displayable, counted
from jaxalt.errors import InputError, NoEstimateError
from jaxalt.files import PathLike
from jaxalt.inference import storage, verdicts
from jaxalt.inference.coordinates import Bounds
from jaxalt.inference.corrections import point_estimates
from jaxalt.inference.estimation import Estimation, estimate, linearise
from jaxalt.inference.intervals import Request, Resampling, covariance_from, intervals
from jaxalt.inference.profiling import along_profile
from jaxalt.inference.results import Interval, Summary, figures, interval_table, single_interval
from jaxalt.inference.search import STATUSES
from jaxalt.model.model import Model
from jaxalt.model.quantities import Quantity, describe_use
from jaxalt.model.rows import Data


class Fit(Displayable):
    """The result of `fit`. Check `status` first: without an estimate, asking for a number raises NoEstimateError."""

    def __init__(self, estimation: Estimation) -> None:
        assert isinstance(estimation.data, Data)
        self._estimation, self.model, self.data = estimation, estimation.model, estimation.data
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
    def _found(self) -> Estimation:
        if not self.has_estimate:
            raise NoEstimateError(self.message)
        return self._estimation

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.parameter_names, self._found.parameters()[0].tolist(), strict=True))

    @property
    def log_likelihood(self) -> float:
        return float(self._found.solution.log_likelihood[0])

    @property
    def covariance(self) -> np.ndarray:
        """In the order of `model.parameter_names`, with zeros for a parameter that is fixed or on a bound."""
        slopes = np.where(self.model._positive, self._found.parameters()[0], 1.0)
        return self._estimation.solution.covariance[0] * np.outer(slopes, slopes)

    @property
    def information(self) -> np.ndarray:
        """The observed information: minus the Hessian at the estimate. It has zeros where `covariance` has."""
        return covariance_from(self.covariance[None], self._estimation.solution.held)[0]

    @property
    def aic(self) -> float:
        return 2 * self._estimation.free_count - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """AIC corrected for the number of units."""
        count = self._estimation.free_count
        spare = self.data.units - count - 1
        return self.aic + (2 * count * (count + 1) / spare if spare > 0 else math.inf)

    @property
    def bic(self) -> float:
        return self._estimation.free_count * math.log(self.data.units) - 2 * self.log_likelihood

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
        found, resampling = self._found, Resampling(resamples, seed, plan)
        values, lost = point_estimates(found, found.targets([quantity]), correction, information, resampling)
        warn_of_lost(int(lost.sum()), resamples)
        return float(values[0, 0])

    @host
    def _intervals(
        self, quantities: Sequence[Quantity | str], request: Request, resampling: Resampling
    ) -> list[Interval]:
        targets = self._found.targets(quantities)
        ends = intervals(self._estimation, targets, [request], resampling)[0]
        return [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]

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
        """A confidence interval, by "wald", "profile", "calibrated", "bootstrap", "bootstrap-t" or "bca".

        `side` is "both", "lower" or "upper". Wald and bootstrap-t intervals are built on the "linked" (log or logit)
        scale, or the "plain" one. Resamples and "expected" information follow `plan`, or else the plan that the data
        show.
        """
        request = Request(method, level, side, scale, information)
        return self._intervals([quantity], request, Resampling(resamples, seed, plan))[0]

    @host
    def profile(self, quantity: Quantity | str, values: Sequence[float] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The profile curve: values of the quantity, and the highest log-likelihood at each.

        Without `values`, they span the 99.9% interval.
        """
        found = self._found
        targets = found.targets([quantity])
        linear, scale = linearise(self.model, targets, found.solution), targets[0].range
        arguments = (self.model, found.batch, found.limits, found.solution, targets, linear)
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
        quantities, names = as_quantities(quantities), self.model.parameter_names
        self._estimation.targets(quantities)
        document: dict[str, Any] = {"status": self.status, "message": self.message, "warnings": list(self.warnings)}
        document |= {"log_likelihood": None, "parameters": {}, "predictions": []} | describe_data(self.model, self.data)
        opening: list[Block] = [f"{title_of(self.model, self.data)}\n{self.status}: {self.message}"]
        if not self.has_estimate:
            return Summary(document, opening, [])
        results = self._intervals([*names, *quantities], request, resampling)
        for index, (name, value) in enumerate(self.parameters.items()):
            exact = {"lower": value, "upper": value, "warnings": ()} if name in self._estimation.fixed else {}
            results[index] = replace(results[index], estimate=value, **exact)  # type: ignore[arg-type]
        parameters, predictions = results[: len(names)], results[len(names) :]
        notes = list(dict.fromkeys(note for result in results for note in result.notes))
        document["warnings"] += dict.fromkeys(warning for result in results for warning in result.warnings)
        document |= {
            "log_likelihood": self.log_likelihood,
            "parameters": {
                each.quantity: each._to_dict() | {"fixed": each.quantity in self._estimation.fixed}
                for each in parameters
            },
            "predictions": [{"quantity": each.quantity} | each._to_dict() for each in predictions],
            "aic": self.aic,
            "aicc": self.aicc,
            "bic": self.bic,
            "covariance": self.covariance,
            "extrapolation": verdicts.extrapolation_notes(self.model, self.data, quantities),
            "interval": vars(request) | {"resamples": resamples, "seed": seed, "notes": notes},
        }
        meanings = [
            "fixed" if name in self._estimation.fixed else meaning
            for name, meaning in zip(names, self.model._meanings, strict=True)
        ]
        tables: list[Block] = [interval_table("parameter", parameters, meanings)]
        if predictions:
            title, places = describe_use(quantities)
            tables.append(interval_table(title, predictions, places))
        criteria = figures(log_likelihood=self.log_likelihood, AIC=self.aic, AICc=self.aicc, BIC=self.bic)
        return Summary(document, opening, [*tables, "\n".join([*document["extrapolation"], *notes, criteria])])

    def save(self, path: PathLike) -> None:
        """Write the fit, with its model and data, as versioned JSON. `load` reads it."""
        storage.save(self._estimation, path)

    def _blocks(self) -> list[Block]:
        if self.has_estimate:
            return self.summary(method="wald")._blocks()
        return [f"{title_of(self.model, self.data)}\n{self.status}: {self.message}", *map(Caution, self.warnings)]


def as_quantities(quantities: Any) -> list[Any]:
    return [quantities] if isinstance(quantities, Quantity | str) else list(quantities)


def title_of(model: Model, data: Data) -> str:
    unit = f", times in {data._conditions.time_unit}" if data._conditions.time_unit else ""
    return f"{model}: {counted(data.units, 'unit')}, {counted(data.failures, 'failure')}{unit}"


def describe_data(model: Model, data: Data) -> dict[str, Any]:
    about = {
        "units": data.units,
        "failures": data.failures,
        "time_unit": data._conditions.time_unit,
        "notes": data.notes,
    }
    return {"model": str(model), "data": about}


def warn_of_lost(lost: int, resamples: int) -> None:
    if lost:
        import warnings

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
) -> Fit:
    """Fit by maximum likelihood.

    `fixed` holds parameters at known values. `bounds` gives (low, high) pairs, with None for an open end. `solver`
    is "newton" or "lbfgs".
    """
    if isinstance(data, list | tuple) or getattr(data, "replicates", None) is not None:
        raise InputError("These are several data sets. Use fit_many, or pick one by its index.")
    return Fit(estimate(model, data, fixed, bounds, solver))


@host
def load(path: PathLike, model: Model | None = None) -> Fit:
    """Read a saved fit. If it used your own distribution or relation, give its `model` again."""
    return Fit(storage.load(path, model))
