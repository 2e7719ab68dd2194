"""One cell of a study: a truth, a plan, and the analysis that each replicate gets."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from jaxalt.bayes.joint_priors import Priors, given_priors
from jaxalt.bayes.samplers import Sampling
from jaxalt.fitting.intervals.requests import Resampling, require_resamples
from jaxalt.fitting.solve.coordinates import Bounds, parameter_limits
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model
from jaxalt.model.variants import estimated_by
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import Quantity, as_quantities, quantity_within, target_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import bind_to_plan, protocol_of
from jaxalt.simulation.simulator import protocol_near, require_endings
from jaxalt.studies.methods import MethodLike, estimator, hypothesis_test, interval_method, told_apart
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.sources import OwnData, checked_source, plan_like, with_outliers
from jaxalt.support.errors import Faults, InputError


class Cell:
    """Data are drawn from `model` at `truth` under `plan`, and analysed with the `fitted` model, if that differs.

    Each of `intervals` is a method of `Fit.interval`, "credible", "hpd", "bounds" for `Fit.bounds` with the estimates
    that it determines, or "prediction" for each `NextLife`. Each of `estimators` is "bootstrap" or
    "lognormal" (corrected for bias), "posterior-mean", "posterior-median", "linex" or "entropy"; the maximum-likelihood
    estimate is always there. An entry may be a dict with its settings, such as `{"method": "linex", "c": 2}`. It may
    also be your own function of (Fits, quantity), which returns an array of estimates, or of lower and of upper ends.

    A function of the Fits alone is called once a batch, and returns a dict of each parameter's estimates. The other
    estimators of `fit` serve too, with `{"objective": function}` for your own; and as an interval's "estimator".

    Each of `tests` is such as `{"method": "wald", "null": {"shape": 1}}`, or "likelihood-ratio", and gives a rejection
    rate. `outliers={"share": 0.1, "truth": {...}}` draws some units from another truth. `data` takes the place of the
    plan: a list of data sets, or a function that makes a table from a NumPy generator. Unless `retry` is False, a
    posterior that mixes poorly is sampled again by NUTS.

    `labels` name the cell in tables. With the seed, they pick its random numbers.
    """

    def __init__(
        self,
        model: Model,
        truth: Mapping[str, float],
        plan: Plan | None,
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
        tests: Sequence[MethodLike] = (),
        outliers: Mapping[str, Any] | None = None,
        data: OwnData | None = None,
        retry: bool = True,
    ) -> None:
        if data is not None:
            if plan is not None or outliers is not None:
                raise InputError(
                    "With data of your own, a cell draws nothing. Give None for the plan, and no outliers."
                )
            plan = plan_like(data := checked_source(data), [model, fitted or model])
        plan = cast(Plan, plan)
        self.plan, self.truth, self.labels = plan, dict(truth), dict(labels or {})
        self.quantities = as_quantities(quantities)
        true = bind_to_plan(model, plan).sized_to([], self.truth)
        assumed = bind_to_plan(fitted or model, plan, true.traits.modes).sized_to([], self.truth)
        self.model, self.fitted = true.given, assumed.given
        fixed, bounds = dict(fixed or {}), dict(bounds or {})
        methods, points, faults = [], [estimator("mle")], Faults()
        with faults.at():
            protocol_of(true, plan)
            protocol_of(assumed, plan)
        with faults.at("truth"):
            free = true.parameters.free_vector(self.truth)
        with faults.at():
            Resampling(resamples)
        with faults.at():
            sampling = Sampling(sampler, chains, draws, warmup)
        for entry in [intervals] if isinstance(intervals, str) else intervals:
            with faults.at():
                methods.append(method := interval_method(entry, level, side))
                if method.resamples:
                    require_resamples(method.settings, Resampling(resamples))
        for entry in [estimators] if isinstance(estimators, str) else estimators:
            with faults.at():
                points += [] if entry == "mle" else [estimator(entry)]
        if any(method.kind == "bounds" for method in methods) and all(each.kind != "determined" for each in points):
            points.append(estimator("determined"))
        if any(each.kind == "prediction" for each in methods) and not any(
            isinstance(each, NextLife) for each in self.quantities
        ):
            faults.add("A prediction interval needs a next unit. Add next_unit = true, or a NextLife in Python.")
        hypotheses = []
        for entry in tests:
            with faults.at("tests"):
                hypotheses.append(test := hypothesis_test(entry))
                parameter_limits(assumed, test.settings.null, {})
                if fixed.keys() & test.settings.null.keys():
                    raise InputError("A fixed parameter cannot be tested. Free it.")
        for method in (*methods, *points, *hypotheses):
            with faults.at():
                estimated_by(assumed, method.by)
        methods, points = told_apart(methods), told_apart(points)
        with faults.at():
            parameter_limits(assumed, fixed, bounds)
        with faults.at("priors"):
            given_priors(assumed, priors)
        with faults.at():
            wanted = _wanted(true, assumed, self.quantities)
            names = [target_of(assumed, each).name for each in wanted]
            for each in (
                names,
                [method.name for method in methods],
                [method.name for method in points],
                [each.name for each in hypotheses],
            ):
                if twice := [name for name in each if each.count(name) > 1]:
                    raise InputError(f'Two quantities or methods are named "{twice[0]}". Give each its own name.')
        faults.raise_if_any("The cell")
        drawn = with_outliers(true, self.truth, plan, outliers)
        if data is None:
            require_endings(drawn.model, plan, drawn.free)
        protocol = protocol_near(drawn.model, plan, drawn.free[None])
        self._scenario = Scenario(
            true, assumed, self.truth, free, plan, protocol, self.labels, self.quantities, wanted, names,
            fixed, bounds, priors, methods, points, resamples, sampling, hypotheses, drawn, data, retry,
        )  # fmt: skip

    def __repr__(self) -> str:
        return f"<Cell {self.labels or ''}: {self.model}, {self.plan.units:,} units>"


def _wanted(true: BoundModel, fitted: BoundModel, quantities: Sequence[Quantity | str]) -> list[Quantity | str]:
    """The fitted model's parameters, then the quantities. A stress that only one model has is not the other's."""
    wanted: list[Quantity | str] = [*fitted.parameters.names]
    for each in quantities:
        if isinstance(each, Quantity) and fitted.given != true.given:
            if (each.mode or each.removed_modes) and not (true.traits.modes and fitted.traits.modes):
                raise InputError(f"{each.name} is about a mode, so the true and the fitted model both need modes.")
            target_of(true, quantity_within(each, true))
            each = quantity_within(each, fitted)
        wanted += [] if each in fitted.parameters.names else [each]
    return wanted


def scenario_of(cell: Cell) -> Scenario:
    return cell._scenario
