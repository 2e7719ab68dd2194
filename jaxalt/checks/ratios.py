"""Likelihood-ratio tests: between nested fits, of a common shape, and of the relation's lack of fit."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxalt.checks.goodness import SIGNIFICANCE, goodness_of_fit
from jaxalt.dataset.levels import distinct_stresses, is_stepped, names_of
from jaxalt.dataset.rows import Conditions, Data, conditions_of, device_rows_of, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.engine.optimise import search
from jaxalt.fitting.fits import Fit, estimation_of, found_estimation
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate
from jaxalt.fitting.summary.by_mode import mode_estimations, separates
from jaxalt.fitting.summary.results import Summary, joined_summaries
from jaxalt.model.nesting import (
    columns_beside_scales,
    edge_parameters,
    has_changing_shape,
    is_nested,
    require_same_modes,
    with_free_scales,
)
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.observations.life_residuals import row_residuals
from jaxalt.model.observations.lives import Lives
from jaxalt.options.cures import cure
from jaxalt.simulation.design import NoPlan
from jaxalt.simulation.plans import Plan
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.stress.relations import Power, relation_spelling
from jaxalt.support.display import Block, Heading, Table, show
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice, passed_on

# With more levels, a scale for each makes too large a model to test against.
_MOST_LEVELS = 24
# A level without a failure tests the relation only if that expects more failures there than this.
_FEWEST_EXPECTED = 0.1
# A special case may have a higher log-likelihood by this much, through the solver's error alone.
_SOLVER_ERROR = 1e-6
# Where scales diverge, a shape that drifts by less than this has converged.
_MOST_SHAPE_DRIFT = 0.02
# The column that numbers the stress levels. No column of the user's is likely to have this name.
_LEVEL = "(level)"
_NO_ONE_SCALE = "the model has no one scale and shape to free"


class RatioTest(NamedTuple):
    """Twice the gain in log-likelihood, against the chi-square distribution."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


class _Untestable(Exception):
    """Why these data allow no such test."""


def _test(smaller: float, larger: float, freedom: int) -> RatioTest:
    """From the log-likelihoods of the smaller and the larger model."""
    from scipy.special import chdtrc

    statistic = max(2 * (larger - smaller), 0.0)
    p_value = chdtrc(freedom, statistic)
    return RatioTest(statistic=float(statistic), degrees_of_freedom=int(freedom), p_value=float(p_value))


def _have_same_rows(first: Data, second: Data) -> bool:
    fields = zip(rows_of(first), rows_of(second), strict=True)
    return all(np.array_equal(one, other) for one, other in fields)


def _boundary_parameters(smaller: Estimation, larger: Estimation) -> list[str]:
    """The larger fit's parameters that the smaller one holds at an end of their range or bounds."""
    at_range_end = edge_parameters(smaller.model, smaller.fixed, larger.model)
    names = [name for name in at_range_end if name not in larger.fixed]
    for name, ends in larger.bounds.items():
        fixed_on_bound = name in smaller.fixed and smaller.fixed[name] in ends
        if fixed_on_bound and name not in names:
            names.append(name)
    return names


def _is_outside(value: float, lower: float | None, upper: float | None) -> bool:
    """An estimate on a bound may miss it by rounding."""
    slack = _SOLVER_ERROR * abs(value)
    return (lower is not None and value < lower - slack) or (upper is not None and value > upper + slack)


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> RatioTest:
    """Test a fit against one of the same data that has it as a special case.

    Args:
        smaller: The fit of the null model.
        larger: The fit with more free parameters.

    Returns:
        The `statistic`, its `degrees_of_freedom` and the `p_value`. Where the null model puts one parameter at an end
        of its range, the p-value is from an even mixture of two chi-square distributions.
    """
    full = found_estimation(larger)
    null = found_estimation(smaller)
    freedom = full.free_count - null.free_count
    if not _have_same_rows(smaller.data, larger.data):
        raise InputError("The two fits are of different data. Fit both models to the same data.")
    if freedom <= 0:
        raise InputError("The first fit must have fewer free parameters than the second. Swap them, or use compare.")
    for name, (lower, upper) in full.bounds.items():
        value = smaller.parameters.get(name)
        if value is not None and _is_outside(value, lower, upper):
            raise InputError(
                f"The first fit has {name} = {value:g}, outside the bounds of the second, so it is no special case. "
                "Widen those bounds, or use compare."
            )
    nested = is_nested(null.model, null.fixed, full.model, full.fixed)
    require_same_modes([null.model, full.model], "Give both fits the same modes.")
    if not nested or smaller.log_likelihood > larger.log_likelihood + _SOLVER_ERROR:
        raise InputError(
            f"The fit of ({smaller.model}) is no special case of the fit of ({larger.model}). Use compare, which "
            "ranks by AICc."
        )

    test = _test(smaller.log_likelihood, larger.log_likelihood, freedom)
    on_boundary = _boundary_parameters(null, full)
    if not on_boundary:
        return test
    thresholds = {full.model.parameters.names[index] for index in full.model.traits.unbounded_in}
    if thresholds.intersection(on_boundary) or len(on_boundary) > 1:
        raise InputError(
            f"A test for {listed(on_boundary)} has no chi-square law. Use compare, or simulate the statistic."
        )
    # At the end of a range, the distribution is an even mixture.
    p_value_of_one_fewer = 0.0
    if freedom > 1:
        p_value_of_one_fewer = _test(smaller.log_likelihood, larger.log_likelihood, freedom - 1).p_value
    return test._replace(p_value=(test.p_value + p_value_of_one_fewer) / 2)


def _with_level_column(
    data: Data, level: Int[np.ndarray, "rows"], chosen: Bool[np.ndarray, "rows"], columns: list[str]
) -> Data:
    """The chosen rows of a test at constant stress."""
    all_rows = rows_of(data)
    rows = jax.tree.map(lambda field: field[chosen], all_rows)
    stresses = {column: conditions_of(data).stress_at(column, all_rows.time)[chosen] for column in columns}
    stresses[_LEVEL] = level[chosen].astype(float)
    return Data(rows, Conditions(size=len(rows.time), columns=stresses))


def _refitted(fit: Fit, data: Data, column: str | None) -> Estimation:
    """With a scale for each level of `column`, and the user's fixed values and bounds on the shapes."""
    freed = with_free_scales(fit.model, column)
    if freed is None:
        raise _Untestable(_NO_ONE_SCALE)
    model = bound_to(freed, data)
    original = estimation_of(fit)
    new_names = {}
    for parameter in original.model.parameters:
        new_name = parameter.standard or parameter.name
        if parameter.role == "shape" and new_name in model.parameters.names:
            new_names[parameter.name] = new_name
    fixed = {new_names[name]: value for name, value in original.fixed.items() if name in new_names}
    bounds = {new_names[name]: ends for name, ends in original.bounds.items() if name in new_names}
    return estimate(model, data, fixed, bounds)


def _free_scales(fit: Fit, data: Data, supremum: bool = False) -> tuple[float, int]:
    """The log-likelihood and the number of free shapes with a separate scale at each level.

    With `supremum`, scales may diverge as long as the shapes converge.
    """
    estimation = _refitted(fit, data, _LEVEL)
    solution = estimation.solution
    is_shape = estimation.model.parameters.is_shape
    shapes_drift = np.abs(solution.drift[0, is_shape]).max(initial=0) > _MOST_SHAPE_DRIFT
    only_scales_diverge = solution.status[0] == search.NO_FINITE_MLE and not shapes_drift
    if not (solution.found[0] or (supremum and only_scales_diverge)):
        raise _Untestable("the model with a scale for each level has no estimate")
    return float(solution.log_likelihood[0]), int(is_shape.sum()) - len(estimation.fixed)


def _estimated_roles(estimation: Estimation) -> list[str]:
    return [parameter.role for parameter in estimation.model.parameters if parameter.name not in estimation.fixed]


def _common_shape(fit: Fit) -> tuple[RatioTest, str]:
    """A separate fit at each level, against a scale for each level and one shape. The text notes levels left out."""
    estimation = estimation_of(fit)
    profiles, history = distinct_stresses(conditions_of(fit.data), estimation.model.columns)
    if has_changing_shape(fit.model):
        raise _Untestable("the model lets the shape change")
    if "shape" not in _estimated_roles(estimation):
        raise _Untestable("no shape is estimated")
    if any(len(profile.time) > 1 for profile in profiles) or not 1 < len(profiles) <= _MOST_LEVELS:
        raise _Untestable(f"it needs 2 to {_MOST_LEVELS} levels of constant stress")

    separate = []
    for index in range(len(profiles)):
        level_data = _with_level_column(fit.data, history, history == index, columns_beside_scales(fit.model))
        separate.append(_refitted(fit, level_data, None).solution)
    usable = np.array([solution.found[0] for solution in separate])
    if usable.sum() < 2:
        raise _Untestable("fewer than two levels have enough failures for a shape of their own")
    separate_log_likelihood = sum(solution.log_likelihood[0] for solution in compress(separate, usable))

    usable_data = _with_level_column(fit.data, history, usable[history], columns_beside_scales(fit.model))
    common_log_likelihood, shape_count = _free_scales(fit, usable_data)
    if not shape_count:
        raise _Untestable("no shape is estimated")

    level_names = names_of(conditions_of(fit.data), profiles, history)
    left_out = list(compress(level_names, ~usable))
    note = f"without {listed(left_out)}: too few failures" if left_out else ""
    freedom = (usable.sum() - 1) * shape_count
    return _test(common_log_likelihood, separate_log_likelihood, freedom), note


def _shape_cure(fit: Fit) -> str:
    relation = estimation_of(fit).model.stresses[0]
    spelling = "power" if isinstance(relation, Power) else relation_spelling(relation)
    return notice(
        "shape-changes",
        " To model that, add {shape_stress}.",
        shape_stress=cure("shape_stress", spelling, key=relation.column),
    )


class _Saturated(NamedTuple):
    """The data with a column that numbers their stress levels, and how many of the levels test the relation."""

    data: Data
    level_count: int


def _knot_stresses(profile: Profile) -> list[tuple[object, ...]]:
    """The values of all the stresses at each knot."""
    return list(zip(*profile.stress.values(), strict=True))


def _saturated_at_constant_stress(fit: Fit, history: Int[np.ndarray, "rows"]) -> _Saturated:
    estimation = estimation_of(fit)
    rows = rows_of(fit.data)
    # A level with no failure adds nothing once its scale is free.
    has_failure = np.bincount(history, rows.failures) > 0
    data = _with_level_column(fit.data, history, has_failure[history], estimation.model.columns)
    # Nor does it test anything, unless the relation expects failures there.
    fitted = estimation.batch.fitted(fit.data, estimation.solution.free[0])
    hazard = row_residuals(estimation.model, fitted, rows.time).hazard
    expects_failures = np.bincount(history, hazard * rows.units) > _FEWEST_EXPECTED
    return _Saturated(data=data, level_count=int((has_failure | expects_failures).sum()))


def _saturated_in_steps(
    data: Data, profiles: list[Profile], history: Int[np.ndarray, "rows"], codes: Mapping[tuple[object, ...], int]
) -> _Saturated:
    time = rows_of(data).time
    stresses_reached: set[tuple[object, ...]] = set()
    coded_profiles = {}
    for index, profile in enumerate(profiles):
        stresses = _knot_stresses(profile)
        last_time = time[history == index].max()
        stresses_reached.update(compress(stresses, profile.time < last_time))
        knot_codes = [codes[stress] for stress in stresses]
        coded_profiles[str(index)] = with_stress(profile, profile.stress | {_LEVEL: knot_codes})
    groups = history.astype(str).astype(object)
    conditions = replace(conditions_of(data), columns={}, faults={}, groups=groups, profiles=coded_profiles)
    return _Saturated(data=Data(device_rows_of(data), conditions), level_count=len(stresses_reached))


def _lack_of_fit(fit: Fit) -> tuple[RatioTest, str]:
    """A scale for each stress level, against the relation."""
    estimation = estimation_of(fit)
    columns = estimation.model.columns
    profiles, history = distinct_stresses(conditions_of(fit.data), columns)
    if with_free_scales(fit.model, None) is None:
        raise _Untestable(_NO_ONE_SCALE)
    if not columns or not all(map(is_stepped, profiles)):
        raise _Untestable("it needs constant or stepped stress")
    stresses = dict.fromkeys(stress for profile in profiles for stress in _knot_stresses(profile))
    codes = {stress: code for code, stress in enumerate(stresses)}
    if len(codes) > _MOST_LEVELS:
        raise _Untestable(f"there are more than {_MOST_LEVELS} stress levels")

    if all(len(profile.time) == 1 for profile in profiles):
        saturated = _saturated_at_constant_stress(fit, history)
    else:
        saturated = _saturated_in_steps(fit.data, profiles, history, codes)

    too_few = _Untestable("it needs failures at more stress levels than the relation has coefficients")
    coefficient_count = sum(role != "shape" for role in _estimated_roles(estimation))
    if saturated.level_count <= coefficient_count:
        raise too_few
    saturated_log_likelihood, shape_count = _free_scales(fit, saturated.data, supremum=True)
    freedom = saturated.level_count + shape_count - estimation.free_count
    if freedom <= 0:
        raise too_few
    return _test(fit.log_likelihood, saturated_log_likelihood, freedom), ""


class _Hypothesis(NamedTuple):
    """An assumption of the model: its `key` in the JSON, its `test`, and the words for its rejection."""

    key: str
    test: Callable[[Fit], tuple[RatioTest, str]]
    warning: str
    cure: Callable[[Fit], str] | None = None


_HYPOTHESES = (
    _Hypothesis(
        key="common_shape",
        test=_common_shape,
        warning="The shape differs between stress levels, so the failure mechanism may change",
        cure=_shape_cure,
    ),
    _Hypothesis(
        key="lack_of_fit",
        test=_lack_of_fit,
        warning="The relation does not fit the stress levels, so extrapolation is doubtful",
    ),
)


def _fits_to_test(fit: Fit) -> dict[str, Fit]:
    """By mode, since modes that are fitted apart are tested apart. The whole fit has the mode ""."""
    estimation = estimation_of(fit)
    by_mode = mode_estimations(estimation) if separates(estimation) else {}
    if not by_mode:
        return {"": fit}
    return {mode: Fit(mode_estimation) for mode, mode_estimation in by_mode.items()}


def _rejection(hypothesis: _Hypothesis, fit: Fit, mode: str, p_value: float) -> str:
    label = f"{mode}: " if mode else ""
    advice = hypothesis.cure(fit) if hypothesis.cure else ""
    return passed_on(f"{hypothesis.warning} ({label}p = {p_value:.2g}).{advice}", advice)


def ratio_summary(fit: Fit) -> Summary:
    # The hypotheses are about lives, so nobody who has readings misses their tests.
    is_of_lives = isinstance(observation_of(estimation_of(fit).model), Lives)
    document: dict[str, Any] = {"warnings": []}
    rows = []
    notes = []
    for (mode, tested_fit), hypothesis in itertools.product(_fits_to_test(fit).items(), _HYPOTHESES):
        name = hypothesis.key.replace("_", " ")
        section = document
        if mode:
            name += f" of {mode}"
            section = document.setdefault("modes", {}).setdefault(mode, {})
        try:
            if not estimation_of(fit).estimator.has_likelihood:
                raise _Untestable("it needs maximum likelihood")
            test, note = hypothesis.test(tested_fit)
        except _Untestable as reason:
            section[hypothesis.key] = dict.fromkeys(RatioTest._fields) | {"note": str(reason)}
            if is_of_lives:
                notes.append(f"No test of {name}: {reason}.")
            continue
        section[hypothesis.key] = test._asdict() | {"note": note}
        rows.append([name, show(test.statistic, 4), test.degrees_of_freedom, show(test.p_value, 3)])
        if test.p_value < SIGNIFICANCE:
            document["warnings"].append(_rejection(hypothesis, tested_fit, mode, test.p_value))
        if note:
            notes.append(f"The test of {name} is {note}.")

    blocks: list[Block] = []
    if rows:
        blocks.append(Table(["likelihood-ratio test", "statistic", "df", "p"], rows))
    if notes:
        blocks.append("\n".join(notes))
    return Summary(document, [Heading("Tests of the model")], blocks)


@host
def check(fit: Fit, *, resamples: int = 999, seed: int = 0, plan: Plan | None = None) -> Summary:
    """Tests of a common shape across stress levels and of the relation's lack of fit, with `goodness_of_fit`.

    Args:
        fit: A fit that has an estimate.
        resamples: How many tests are simulated and fitted again for the goodness of fit.
        seed: Seeds the resamples.
        plan: The plan that the resamples follow. By default it is the one that the data show.

    Returns:
        A summary of the tests, with a warning where one rejects the model at 5%. A test that these data do not allow
        is listed with the reason.
    """
    found_estimation(fit)  # Raises if there is no estimate.
    ratios = ratio_summary(fit)
    try:
        goodness = goodness_of_fit(fit, resamples=resamples, seed=seed, plan=plan)
    except NoPlan as reason:
        goodness = Summary({"tests": [], "note": str(reason), "warnings": []}, [], [str(reason)])
    return joined_summaries(ratios, "goodness_of_fit", goodness)
