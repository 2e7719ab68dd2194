"""Likelihood-ratio tests: between nested fits, of a common shape, and of the relation's lack of fit."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np

from jaxalt.checks.goodness import goodness_of_fit
from jaxalt.checks.residuals import row_residuals
from jaxalt.dataset.levels import distinct_stresses, is_stepped, names_of
from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, device_rows_of, rows_of
from jaxalt.engine.execution.compiler import host
from jaxalt.engine.optimise import search
from jaxalt.fitting.fits import Fit, estimation_of, found_estimation
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate
from jaxalt.fitting.summary.by_mode import mode_estimations, separates
from jaxalt.fitting.summary.results import Summary, joined_summaries
from jaxalt.model.nesting import edge_parameters, has_changing_shape, is_nested, with_free_scales
from jaxalt.simulation.inferred import NoPlan
from jaxalt.simulation.plans import Plan
from jaxalt.stress.profiles import with_stress
from jaxalt.stress.relations import Power, relation_spelling
from jaxalt.support.display import Block, Heading, Table, show
from jaxalt.support.errors import InputError, listed

_MOST_LEVELS, _FEWEST_EXPECTED = 24, 0.1
_LEVEL, _NO_ONE_SCALE = "(level)", "the model has no one scale and shape to free"


class RatioTest(NamedTuple):
    """Twice the gain in log-likelihood, against the chi-square law."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


class _Untestable(Exception):
    """Why these data allow no such test."""


def _test(smaller: float, larger: float, freedom: int) -> RatioTest:
    from scipy.special import chdtrc

    statistic = max(2 * (larger - smaller), 0.0)
    return RatioTest(float(statistic), int(freedom), float(chdtrc(freedom, statistic)))


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> RatioTest:
    """Test a fit against one of the same data that has it as a special case."""
    freedom, (small, large) = (
        found_estimation(larger).free_count - found_estimation(smaller).free_count,
        (smaller.model, larger.model),
    )
    if not all(
        np.array_equal(one, other) for one, other in zip(rows_of(smaller.data), rows_of(larger.data), strict=True)
    ):
        raise InputError("The two fits are of different data. Fit both models to the same data.")
    if freedom <= 0:
        raise InputError("The first fit must have fewer free parameters than the second. Swap them, or use compare.")
    fewer, more = estimation_of(smaller), estimation_of(larger)
    nested = is_nested(fewer.model, fewer.fixed, more.model, more.fixed)
    if estimation_of(smaller).model.traits.modes != estimation_of(larger).model.traits.modes:
        raise InputError("A likelihood with modes is of more data than one without. Give both fits the same modes.")
    if not nested or smaller.log_likelihood > larger.log_likelihood + 1e-6:
        raise InputError(
            f"The fit of ({small}) is no special case of the fit of ({large}). Use compare, which ranks by AICc."
        )
    test = _test(smaller.log_likelihood, larger.log_likelihood, freedom)
    edges = [name for name in edge_parameters(fewer.model, fewer.fixed, more.model) if name not in more.fixed]
    edges += [
        name
        for name, ends in more.bounds.items()
        if name in fewer.fixed and fewer.fixed[name] in ends and name not in edges
    ]
    thresholds = {more.model.parameters.names[index] for index in more.model.traits.unbounded_in}
    if thresholds.intersection(edges) or len(edges) > 1:
        raise InputError(f"A test for {listed(edges)} has no chi-square law. Use compare, or simulate the statistic.")
    if edges:
        # At the end of a range, the law is an even mixture (Self and Liang, 1987).
        inside = _test(smaller.log_likelihood, larger.log_likelihood, freedom - 1).p_value if freedom > 1 else 0.0
        return test._replace(p_value=(test.p_value + inside) / 2)
    return test


def _with_level_column(data: Data, level: np.ndarray, chosen: np.ndarray, columns: list[str]) -> Data:
    """The chosen rows of a test at constant stress."""
    rows, conditions = Rows(*(leaf if leaf is None else leaf[chosen] for leaf in rows_of(data))), conditions_of(data)
    stresses = {column: conditions.stress_at(column, rows_of(data).time)[chosen] for column in columns}
    return Data(rows, Conditions(len(rows.time), stresses | {_LEVEL: level[chosen].astype(float)}))


def _refitted(fit: Fit, data: Data, column: str | None) -> Estimation:
    """With a scale for each level of `column`, and the user's fixed values and bounds on the shapes."""
    if (other := with_free_scales(fit.model, column)) is None:
        raise _Untestable(_NO_ONE_SCALE)
    model, given = bound_to(other, data), estimation_of(fit)
    shapes = {each.name: each.standard or each.name for each in given.model.parameters if each.role == "shape"}
    kept = {name: own for name, own in shapes.items() if own in model.parameters.names}
    fixed, bounds = ({kept[k]: v for k, v in each.items() if k in kept} for each in (given.fixed, given.bounds))
    return estimate(model, data, cast(Mapping[str, float], fixed), cast(Bounds, bounds))


def _free_scales(fit: Fit, data: Data, supremum: bool = False) -> tuple[float, int]:
    """The log-likelihood and the number of free shapes with a scale of its own at each level."""
    estimation = _refitted(fit, data, _LEVEL)
    solution, is_shape = estimation.solution, estimation.model.parameters.is_shape
    settled = not np.abs(solution.drift[0, is_shape]).max(initial=0) > 0.02
    if not (solution.found[0] or (supremum and solution.status[0] == search.NO_FINITE_MLE and settled)):
        raise _Untestable("the model with a scale for each level has no estimate")
    return float(solution.log_likelihood[0]), int(is_shape.sum()) - len(estimation.fixed)


def _common_shape(fit: Fit) -> tuple[RatioTest, str]:
    given = estimation_of(fit)
    profiles, history = distinct_stresses(conditions_of(fit.data), given.model.columns)
    if has_changing_shape(fit.model):
        raise _Untestable("the model lets the shape change")
    if not any(each.role == "shape" and each.name not in given.fixed for each in given.model.parameters):
        raise _Untestable("no shape is estimated")
    if any(len(profile.time) > 1 for profile in profiles) or not 1 < len(profiles) <= _MOST_LEVELS:
        raise _Untestable(f"it needs 2 to {_MOST_LEVELS} levels of constant stress")
    parts = (_with_level_column(fit.data, history, history == index, []) for index in range(len(profiles)))
    separate = [_refitted(fit, part, None).solution for part in parts]
    usable = np.array([solution.found[0] for solution in separate])
    if usable.sum() < 2:
        raise _Untestable("fewer than two levels have enough failures for a shape of their own")
    common, shapes = _free_scales(fit, _with_level_column(fit.data, history, usable[history], []))
    if not shapes:
        raise _Untestable("no shape is estimated")
    total = sum(solution.log_likelihood[0] for solution in separate if solution.found[0])
    left_out = list(compress(names_of(conditions_of(fit.data), profiles, history), ~usable))
    note = f"without {listed(left_out)}: too few failures" if left_out else ""
    return _test(common, total, (usable.sum() - 1) * shapes), note


def _shape_cure(fit: Fit) -> str:
    relations = estimation_of(fit).model.stresses
    spelling = "power" if isinstance(relations[0], Power) else relation_spelling(relations[0])
    return f' To model that, add --shape-stress "{relations[0].column}={spelling}".'


def _lack_of_fit(fit: Fit) -> tuple[RatioTest, str]:
    given = estimation_of(fit)
    data, rows, columns = fit.data, rows_of(fit.data), given.model.columns
    profiles, history = distinct_stresses(conditions_of(data), columns)
    if with_free_scales(fit.model, None) is None:
        raise _Untestable(_NO_ONE_SCALE)
    if not columns or not all(map(is_stepped, profiles)):
        raise _Untestable("it needs constant or stepped stress")
    knots = [list(zip(*profile.stress.values(), strict=True)) for profile in profiles]
    codes = {stress: code for code, stress in enumerate(dict.fromkeys(stress for each in knots for stress in each))}
    if len(codes) > _MOST_LEVELS:
        raise _Untestable(f"there are more than {_MOST_LEVELS} stress levels")
    if all(len(profile.time) == 1 for profile in profiles):
        # A level with no failure adds nothing once its scale is free.
        seen = np.bincount(history, rows.failures) > 0
        saturated = _with_level_column(data, history, seen[history], columns)
        # Nor does it test anything, unless the relation expects failures there.
        hazard = row_residuals(given.model, given.batch, given.solution.free[0], rows.time).hazard
        levels = int((seen | (np.bincount(history, hazard * rows.units) > _FEWEST_EXPECTED)).sum())
    else:
        timed = (
            (own, p.time < rows.time[history == i].max())
            for i, (p, own) in enumerate(zip(profiles, knots, strict=True))
        )
        levels = len({stress for own, reached in timed for stress in compress(own, reached)})
        coded = {
            str(i): with_stress(p, p.stress | {_LEVEL: [codes[s] for s in own]})
            for i, (p, own) in enumerate(zip(profiles, knots, strict=True))
        }
        saturated = Data(
            device_rows_of(data),
            replace(
                conditions_of(data), columns={}, faults={}, groups=history.astype(str).astype(object), profiles=coded
            ),
        )
    too_few = _Untestable("it needs failures at more stress levels than the relation has coefficients")
    if levels <= sum(each.role != "shape" and each.name not in given.fixed for each in given.model.parameters):
        raise too_few
    height, shapes = _free_scales(fit, saturated, supremum=True)
    if (freedom := levels + shapes - given.free_count) <= 0:
        raise too_few
    return _test(fit.log_likelihood, height, freedom), ""


@host
def check(fit: Fit, *, resamples: int = 999, seed: int = 0, plan: Plan | None = None) -> Summary:
    """Tests of a common shape across stress levels and of the relation's lack of fit, with `goodness_of_fit`.

    A test that these data do not allow is listed with the reason.
    """
    found_estimation(fit)
    tests = {
        "common_shape": (_common_shape, "The shape differs between stress levels, so the failure mechanism may change"),
        "lack_of_fit": (_lack_of_fit, "The relation does not fit the stress levels, so extrapolation is doubtful"),
    }
    document: dict[str, Any] = {"warnings": []}
    rows, notes = [], []
    # Modes that are fitted apart are tested apart.
    apart = mode_estimations(estimation_of(fit)) if separates(estimation_of(fit)) else {}
    subjects = {mode: Fit(each) for mode, each in apart.items()} or {"": fit}
    for (mode, own), (key, (run, doubt)) in itertools.product(subjects.items(), tests.items()):
        name = key.replace("_", " ") + f" of {mode}" * bool(mode)
        entry = document.setdefault("modes", {}).setdefault(mode, {}) if mode else document
        try:
            if estimation_of(fit).model.traits.estimator:
                raise _Untestable("it needs maximum likelihood")
            test, note = run(own)
            entry[key] = test._asdict() | {"note": note}
            rows.append([name, show(test.statistic, 4), test.degrees_of_freedom, show(test.p_value, 3)])
            cure = _shape_cure(own) if key == "common_shape" else ""
            document["warnings"] += (
                [f"{doubt} ({mode and f'{mode}: '}p = {test.p_value:.2g}).{cure}"] if test.p_value < 0.05 else []
            )
            notes += [f"The test of {name} is {note}."] if note else []
        except _Untestable as reason:
            entry[key] = dict.fromkeys(RatioTest._fields) | {"note": str(reason)}
            notes += [] if estimation_of(fit).model.traits.readings else [f"No test of {name}: {reason}."]
    tables: list[Block] = [Table(["likelihood-ratio test", "statistic", "df", "p"], rows)] if rows else []
    summary = Summary(document, [Heading("Tests of the model")], tables + (["\n".join(notes)] if notes else []))
    try:
        return joined_summaries(
            summary, "goodness_of_fit", goodness_of_fit(fit, resamples=resamples, seed=seed, plan=plan)
        )
    except NoPlan as reason:
        return joined_summaries(
            summary, "goodness_of_fit", Summary({"tests": [], "note": str(reason), "warnings": []}, [], [str(reason)])
        )
