"""One cell of a study: a truth, a plan, and the analysis that each replicate gets."""

import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxalt.bayes.joint_priors import Priors, given_priors, joint_prior_of
from jaxalt.bayes.samplers import Sampling
from jaxalt.engine.compiler import host
from jaxalt.fitting.coordinates import Bounds, parameter_limits
from jaxalt.fitting.estimation import linearise_at
from jaxalt.fitting.intervals import Resampling, require_resamples, unlinked
from jaxalt.model.catalogue import is_built_in, model_to_dict
from jaxalt.model.model import Model
from jaxalt.model.profiles import Profile
from jaxalt.model.quantities import Function, Quantity, as_quantities, target_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import bind, protocol_of
from jaxalt.studies.methods import MethodLike, estimator, fingerprint, interval_method, told_apart
from jaxalt.support.errors import Faults, InputError
from jaxalt.support.files import plain

_ROWS_A_CHUNK = 1 << 20


class Cell:
    """Data are drawn from `model` at `truth` under `plan`, and analysed with the `fitted` model, if that differs.

    Each of `intervals` is a method of `Fit.interval`, "credible" or "hpd". Each of `estimators` is "bootstrap" or
    "lognormal" (corrected for bias), "posterior-mean", "posterior-median", "linex" or "entropy"; the maximum-likelihood
    estimate is always there. An entry may be a dict with its settings, such as `{"method": "linex", "c": 2}`. It may
    also be your own function of (Fits, quantity), which returns an array of estimates, or of lower and of upper ends.

    `labels` name the cell in tables. With the seed, they pick its random numbers.
    """

    def __init__(
        self,
        model: Model,
        truth: Mapping[str, float],
        plan: Plan,
        quantities: Sequence[Quantity | str] = (),
        *,
        intervals: Sequence[MethodLike] = ("wald",),
        estimators: Sequence[MethodLike] = (),
        level: float = 0.95,
        side: str = "both",
        resamples: int = 999,
        fitted: Model | None = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        priors: Priors | None = None,
        sampler: str = "independence",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 400,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.plan, self.truth, self.labels = plan, dict(truth), dict(labels or {})
        self.quantities = as_quantities(quantities)
        self.model, self.fitted = bind(model, plan), bind(fitted or model, plan)
        self._fixed, self._bounds, self._priors = dict(fixed or {}), dict(bounds or {}), priors
        self._intervals, self._estimators, faults = [], [estimator("mle")], Faults()
        with faults.at():
            self._protocol = protocol_of(self.model, plan)
            protocol_of(self.fitted, plan)
        with faults.at("truth"):
            self._free = self.model._free(self.truth)
        with faults.at():
            self._resamples = Resampling(resamples).resamples
        with faults.at():
            self._sampling = Sampling(sampler, chains, draws, warmup)
        for entry in [intervals] if isinstance(intervals, str) else intervals:
            with faults.at():
                self._intervals.append(method := interval_method(entry, level, side))
                if method.resamples:
                    require_resamples(method.settings, Resampling(resamples))
        for entry in [estimators] if isinstance(estimators, str) else estimators:
            with faults.at():
                self._estimators += [] if entry == "mle" else [estimator(entry)]
        self._intervals, self._estimators = told_apart(self._intervals), told_apart(self._estimators)
        with faults.at():
            parameter_limits(self.fitted, self._fixed, self._bounds)
        with faults.at("priors"):
            given_priors(self.fitted, priors)
        with faults.at():
            self._choose_quantities()
        faults.raise_if_any("The cell")

    def _choose_quantities(self) -> None:
        """The fitted model's parameters, then the quantities. A stress that only one model has is not the other's."""
        parameters = self.fitted.parameter_names
        own: list[Any] = []
        for each in self.quantities:
            if isinstance(each, Quantity) and self.fitted != self.model:
                target_of(self.model, each._within(self.model))
                each = each._within(self.fitted)
            own += [] if each in parameters else [each]
        self._wanted = [*parameters, *own]
        self._names = [target_of(self.fitted, each).name for each in self._wanted]
        for names in (
            self._names,
            *([each.name for each in methods] for methods in (self._intervals, self._estimators)),
        ):
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f'Two quantities or methods are named "{twice[0]}". Give each its own name.')

    def __repr__(self) -> str:
        return f"<Cell {self.labels or ''}: {self.model}, {self.plan.units:,} units>"

    @property
    def _bayesian(self) -> bool:
        return any(method.bayesian for method in (*self._intervals, *self._estimators))

    @property
    def _runs_own_code(self) -> bool:
        parts = (*self._wanted, *(group.censoring for group in self.plan.groups))
        return (
            any(method.kind == "function" for method in (*self._intervals, *self._estimators))
            or not (is_built_in(self.model) and is_built_in(self.fitted))
            or any(not type(part).__module__.startswith(("jaxalt.", "builtins")) for part in parts)
            or any(isinstance(each, Function) for each in (*self._wanted, *(self._priors or ())))
        )

    @property
    def _stream(self) -> int:
        """0 without labels, which gives the data of `simulate`."""
        spelled = json.dumps(plain(self.labels), sort_keys=True, default=str)
        return zlib.crc32(spelled.encode()) + 1 if self.labels else 0

    @property
    def _chunk_size(self) -> int:
        """Enough replicates for about a second of work."""
        resampled = any(method.resamples for method in (*self._intervals, *self._estimators))
        steps = self._sampling.chains * self._sampling.draws // 32
        cost = len(self._protocol.slots) * (1 + resampled * self._resamples + self._bayesian * steps)
        return 1 << int(np.clip(_ROWS_A_CHUNK * (1 + 3 * self._bayesian) // cost, 2, 16384)).bit_length() - 1

    @host
    def _joint_prior(self) -> Any:
        near = self._free if self.fitted == self.model else np.zeros(len(self.fitted.parameter_names))
        return joint_prior_of(
            self.fitted, given_priors(self.fitted, self._priors), self._fixed, self._bounds, near + 0.01
        )

    @host
    def _truths(self) -> list[float]:
        """NaN for a parameter of the fitted model that means nothing in the true one."""
        true, fitted = self.model, self.fitted
        same_scale = (type(true), true.relations) == (type(fitted), fitted.relations)
        shared = {name for relation in fitted.relations if relation in true.relations for name in relation._names()}
        shared |= {*fitted.life.shapes} if true.life == fitted.life else set()
        shared |= {*fitted.parameter_names} if same_scale and true.life == fitted.life else set()
        values = [self.truth.get(name, np.nan) if name in shared else np.nan for name in fitted.parameter_names]
        if targets := [target_of(true, each._within(true)) for each in self.quantities if isinstance(each, Quantity)]:
            values += unlinked(targets, linearise_at(true, targets, self._free[None]).value)[0].tolist()
        return [float(value) for value in values]

    def _to_dict(self) -> dict[str, Any]:
        """Everything that the results depend on."""

        def model(each: Model) -> dict[str, Any]:
            own = [] if is_built_in(each) else [fingerprint(type(part)) for part in (each.life, *each.relations)]
            return model_to_dict(each) | ({"code": own} if own else {})

        def quantity(each: Quantity | str) -> Any:
            if isinstance(each, str):
                return each
            public = {key: value for key, value in vars(each).items() if not key.startswith("_")}
            return {"kind": type(each).__name__} | {
                key: value._to_dict()
                if isinstance(value, Profile)
                else fingerprint(value)
                if callable(value)
                else value
                for key, value in public.items()
            }

        priors = [[quantity(each.quantity), str(each.prior)] for each in given_priors(self.fitted, self._priors)]
        return {
            "labels": self.labels,
            "model": model(self.model),
            "truth": self.truth,
            "plan": [group._to_dict() for group in self.plan.groups],
            "fitted": model(self.fitted),
            "fixed": self._fixed,
            "bounds": self._bounds,
            "quantities": list(map(quantity, self._wanted)),
            "estimators": [method._to_dict() for method in self._estimators],
            "intervals": [method._to_dict() for method in self._intervals],
            "resamples": self._resamples,
            "posterior": vars(self._sampling) | {"priors": priors} if self._bayesian else None,
        }
