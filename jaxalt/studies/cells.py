"""One cell of a study: a truth, a plan, and the analysis that each replicate gets."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from jaxalt.bayes.joint_priors import Priors, given_priors
from jaxalt.bayes.samplers import Sampling
from jaxalt.dataset.rows import Data
from jaxalt.fitting.intervals.requests import Resampling, require_resamples
from jaxalt.fitting.solve.coordinates import Bounds, parameter_limits
from jaxalt.fitting.solve.estimators import estimator_for
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, given_model
from jaxalt.quantities.contract import Quantity, quantity_within, target_of
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.places import as_quantities
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.studies.methods import Method, MethodLike, estimator, hypothesis_test, interval_method, told_apart
from jaxalt.studies.pilots import fitted_pilot
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.sources import OwnData, checked_source, plan_like, with_outliers
from jaxalt.support.errors import Faults, InputError


class Cell:
    """One setting of a study: data are drawn from `model` at `truth` under `plan`, and then analysed.

    An entry of `intervals` or `estimators` is a name, or a dict with its settings, such as
    `{"method": "linex", "c": 2}`. It may also be your own function of (Fits, quantity), which returns an array of
    estimates, or arrays of lower and of upper ends. An estimator that is a function of the Fits alone is called once a
    batch, and returns a dict of each parameter's estimates.

    Args:
        model: The model that data are drawn from.
        truth: The value of each of its parameters. None takes the estimates from `given`.
        plan: The test that each replicate runs. None if `data` is given.
        quantities: What to estimate besides the parameters.
        intervals: Each is a method of `Fit.interval`, "credible", "hpd", "bounds" for `Fit.bounds` with the estimates
            that it determines, or "prediction" for each `NextLife`.
        estimators: Each is "bootstrap" or "lognormal" (corrected for bias), "posterior-mean", "posterior-median",
            "linex" or "entropy". The maximum-likelihood estimate is always there. The other estimators of `fit` serve
            too, with `{"objective": function}` for your own; and as an interval's "estimator".
        level: The level of each interval that does not set its own.
        side: Likewise the side: "both", "lower", "upper" or "safe".
        resamples: The number of bootstrap resamples of each replicate.
        fitted: The model that the data are analysed with, if that is not `model`.
        fixed: Parameters of the fitted model to hold at these values.
        bounds: A pair (low, high) for some of its parameters, with None for an open end.
        priors: For the Bayesian methods, as in `posterior`.
        sampler: Their sampler, as in `posterior`.
        chains: The number of chains for each replicate.
        draws: The draws that each chain keeps.
        warmup: The steps that each chain takes before those.
        labels: They name the cell in tables. With the seed, they pick its random numbers.
        tests: Each is such as `{"method": "wald", "null": {"shape": 1}}`, or "likelihood-ratio" in place of "wald",
            and gives a rejection rate.
        outliers: `{"share": 0.1, "truth": {...}}` draws some units from another truth.
        data: In place of the plan: a list of data sets, or a function that makes a table from a NumPy generator.
        retry: Whether a posterior that mixes poorly is sampled again by NUTS.
        given: The data of a test that was already run. They count when the plan is evaluated, but a study draws and
            fits the planned test alone.
    """

    def __init__(
        self,
        model: Model,
        truth: Mapping[str, float] | None,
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
        given: Data | None = None,
    ) -> None:
        pilot = None
        if given is not None:
            # Fixed values belong to the fitted model, and mean something else in another.
            pilot = fitted_pilot(model, given, fixed if fixed and fitted is None else {})
            model = pilot.model
        if truth is None:
            if pilot is None:
                raise InputError("There are no planning values. Give the truth, or a test to take them from as given.")
            truth = pilot.estimates
        if data is not None:
            if plan is not None or outliers is not None:
                raise InputError(
                    "With data of your own, a cell draws nothing. Give None for the plan, and no outliers."
                )
            data = checked_source(data)
            plan = plan_like(data, [model, fitted or model])
        plan = cast(Plan, plan)
        self.plan = plan
        self.given = given
        self.truth = dict(truth)
        self.labels = dict(labels or {})
        self.quantities = as_quantities(quantities)
        true = bind_to_plan(model, plan).sized_to([], self.truth)
        assumed = bind_to_plan(fitted or model, plan, true.modes).sized_to([], self.truth)
        self.model = given_model(true)
        self.fitted = given_model(assumed)
        fixed = dict(fixed or {})
        bounds = dict(bounds or {})

        # Every check is made, so that one message lists all the faults.
        faults = Faults()
        with faults.at():
            if true.traits.changes != assumed.traits.changes:
                raise InputError(
                    "A model of changes simulates no starts. Give the true and the fitted one like limits."
                )
            design_of(true).protocol(plan)
            design_of(assumed).protocol(plan)
        with faults.at("truth"):
            free = true.parameters.free_vector(self.truth)
        with faults.at():
            Resampling(resamples)
        with faults.at():
            sampling = Sampling(sampler=sampler, chains=chains, draws=draws, warmup=warmup)
        interval_methods = _interval_methods(intervals, level, side, resamples, faults)
        point_methods = _estimators(estimators, interval_methods, faults)
        _check_predictions(interval_methods, self.quantities, faults)
        hypothesis_tests = _tests(tests, assumed, fixed, faults)
        for method in (*interval_methods, *point_methods, *hypothesis_tests):
            with faults.at():
                estimator_for(assumed, method.by)
        interval_methods = told_apart(interval_methods)
        point_methods = told_apart(point_methods)
        with faults.at():
            parameter_limits(assumed, fixed, bounds)
        with faults.at("priors"):
            given_priors(assumed, priors)
        with faults.at():
            wanted = _wanted(true, assumed, self.quantities)
            names = [target_of(assumed, quantity).name for quantity in wanted]
            _require_distinct(names)
            for methods in (interval_methods, point_methods, hypothesis_tests):
                _require_distinct([method.name for method in methods])
        faults.raise_if_any("The cell")

        drawn = with_outliers(true, self.truth, plan, outliers)
        if data is None:
            design_of(drawn.model).require_ending(plan, drawn.free)
        self._scenario = Scenario(
            model=true,
            fitted=assumed,
            truth=self.truth,
            free=free,
            plan=plan,
            protocol=design_of(drawn.model).protocol_near(plan, drawn.free[None]),
            labels=self.labels,
            quantities=self.quantities,
            wanted=wanted,
            names=names,
            fixed=fixed,
            bounds=bounds,
            priors=priors,
            intervals=interval_methods,
            estimators=point_methods,
            resamples=resamples,
            sampling=sampling,
            tests=hypothesis_tests,
            drawn=drawn,
            data=data,
            retry=retry,
            pilot=pilot,
        )

    def __repr__(self) -> str:
        return f"<Cell {self.labels or ''}: {self.model}, {self.plan.units:,} units>"


def _entries(given: Sequence[MethodLike]) -> Sequence[MethodLike]:
    return [given] if isinstance(given, str) else given


def _interval_methods(
    entries: Sequence[MethodLike], level: float, side: str, resamples: int, faults: Faults
) -> list[Method]:
    methods = []
    for entry in _entries(entries):
        with faults.at():
            method = interval_method(entry, level, side)
            methods.append(method)
            if method.resamples:
                require_resamples(method.settings, Resampling(resamples))
    return methods


def _estimators(entries: Sequence[MethodLike], intervals: list[Method], faults: Faults) -> list[Method]:
    """The MLE is always the first. Bounds bring the estimates that they determine."""
    methods = [estimator("mle")]
    for entry in _entries(entries):
        with faults.at():
            if entry != "mle":
                methods.append(estimator(entry))
    has_bounds = any(method.kind == "bounds" for method in intervals)
    has_determined = any(method.kind == "determined" for method in methods)
    if has_bounds and not has_determined:
        methods.append(estimator("determined"))
    return methods


def _check_predictions(intervals: list[Method], quantities: Sequence[Quantity | str], faults: Faults) -> None:
    predicts = any(method.kind == "prediction" for method in intervals)
    has_next_unit = any(isinstance(quantity, NextLife) for quantity in quantities)
    if predicts and not has_next_unit:
        faults.add("A prediction interval needs a next unit. Add next_unit = true, or a NextLife in Python.")


def _tests(
    entries: Sequence[MethodLike], fitted: BoundModel, fixed: Mapping[str, float], faults: Faults
) -> list[Method]:
    tests = []
    for entry in entries:
        with faults.at("tests"):
            test = hypothesis_test(entry)
            tests.append(test)
            parameter_limits(fitted, test.settings.null, {})
            if fixed.keys() & test.settings.null.keys():
                raise InputError("A fixed parameter cannot be tested. Free it.")
    return tests


def _require_distinct(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'Two quantities or methods are named "{name}". Give each its own name.')


def _wanted(true: BoundModel, fitted: BoundModel, quantities: Sequence[Quantity | str]) -> list[Quantity | str]:
    """The fitted model's parameters, then the quantities. A stress that only one model has is not the other's."""
    wanted: list[Quantity | str] = [*fitted.parameters.names]
    for quantity in quantities:
        if isinstance(quantity, Quantity) and given_model(fitted) != given_model(true):
            is_about_a_mode = quantity.mode or quantity.removed_modes
            if is_about_a_mode and not (true.modes and fitted.modes):
                raise InputError(f"{quantity.name} is about a mode, so the true and the fitted model both need modes.")
            target_of(true, quantity_within(quantity, true))  # Refuses one that has no true value.
            quantity = quantity_within(quantity, fitted)
        if quantity not in fitted.parameters.names:
            wanted.append(quantity)
    return wanted


def scenario_of(cell: Cell) -> Scenario:
    return cell._scenario
