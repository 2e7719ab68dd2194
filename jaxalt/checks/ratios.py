"""Likelihood-ratio tests: between nested fits, of a common shape, and of the relation's lack of fit."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxalt.checks.goodness import goodness_of_fit
from jaxalt.checks.levels import distinct_stresses, is_stepped, names_of
from jaxalt.checks.residuals import row_residuals
from jaxalt.engine import search
from jaxalt.engine.compiler import host
from jaxalt.fitting.estimation import estimate
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.results import Summary
from jaxalt.model.catalogue import is_built_in
from jaxalt.model.model import Model
from jaxalt.model.profiles import Profile
from jaxalt.model.relations import Categorical
from jaxalt.model.rows import Conditions, Data, Rows
from jaxalt.simulation.inferred import NoPlan
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Heading, Table, show
from jaxalt.support.errors import InputError, listed

_MOST_LEVELS, _FEWEST_EXPECTED = 24, 0.1
_SPECIAL_CASES = {
    "weibull": ("exponential", "rayleigh"),
    "gamma": ("exponential",),
    "nadarajah-haghighi": ("exponential",),
    "generalised-exponential": ("exponential",),
    "burr-x": ("rayleigh",),
    "burr-xii": ("loglogistic",),
    "exponentiated-weibull": ("exponential", "rayleigh", "weibull", "burr-x", "generalised-exponential"),
}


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
    freedom, (small, large) = larger._found.free_count - smaller._found.free_count, (smaller.model, larger.model)
    if not all(np.array_equal(one, other) for one, other in zip(smaller.data._host, larger.data._host, strict=True)):
        raise InputError("The two fits are of different data. Fit both models to the same data.")
    if freedom <= 0:
        raise InputError("The first fit must have fewer free parameters than the second. Swap them, or use compare.")
    lives = small.life == large.life or small.life.name in _SPECIAL_CASES.get(large.life.name, ())
    categories = {relation.column for relation in large.relations if isinstance(relation, Categorical)}
    relations = all(relation in large.relations or relation.column in categories for relation in small.relations)
    unknowable = smaller._estimation.fixed or not (is_built_in(small) and is_built_in(large))
    if not ((lives and relations) or unknowable) or smaller.log_likelihood > larger.log_likelihood + 1e-6:
        raise InputError(f"The model ({small}) is no special case of ({large}). Use compare, which ranks by AICc.")
    return _test(smaller.log_likelihood, larger.log_likelihood, freedom)


def _with_level_column(data: Data, level: np.ndarray, chosen: np.ndarray) -> Data:
    rows = Rows(*(leaf if leaf is None else leaf[chosen] for leaf in data._host))
    return Data(rows, Conditions(len(rows.time), {"level": level[chosen].astype(float)}))


def _held_shapes(fit: Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    """The user's fixed values and bounds on the shapes, under the life's own names."""
    names = dict(zip(fit.model.parameter_names[fit.model._coefficient_count :], fit.model.life.shapes, strict=True))
    fixed, bounds = (
        {names[k]: v for k, v in each.items() if k in names} for each in (fit._estimation.fixed, fit._estimation.bounds)
    )
    return fixed, bounds


def _free_scales(fit: Fit, data: Data, supremum: bool = False) -> tuple[float, int]:
    """The log-likelihood and free parameters with a scale of its own at each level."""
    estimation = estimate(Model(fit.model.life, [Categorical("level")]), data, *_held_shapes(fit))
    solution = estimation.solution
    finite_limit = (
        supremum
        and solution.status[0] == search.NO_FINITE_MLE
        and not np.abs(solution.drift[0, estimation.model._coefficient_count :]).max(initial=0) > 0.02
    )
    if not (solution.found[0] or finite_limit):
        raise _Untestable("the model with a scale for each level has no estimate")
    return float(solution.log_likelihood[0]), estimation.free_count


def _common_shape(fit: Fit) -> tuple[RatioTest, str]:
    profiles, history = distinct_stresses(fit.data._conditions, fit.model._columns)
    fixed, bounds = _held_shapes(fit)
    if not (shapes := len(fit.model.life.shapes) - len(fixed)):
        raise _Untestable("no shape is estimated")
    if any(len(profile.time) > 1 for profile in profiles) or not 1 < len(profiles) <= _MOST_LEVELS:
        raise _Untestable(f"it needs 2 to {_MOST_LEVELS} levels of constant stress")
    parts = (_with_level_column(fit.data, history, history == index) for index in range(len(profiles)))
    separate = [estimate(Model(fit.model.life), part, fixed, bounds).solution for part in parts]
    usable = np.array([solution.found[0] for solution in separate])
    if usable.sum() < 2:
        raise _Untestable("fewer than two levels have enough failures for a shape of their own")
    common = _free_scales(fit, _with_level_column(fit.data, history, usable[history]))[0]
    total = sum(solution.log_likelihood[0] for solution in separate if solution.found[0])
    left_out = [
        name for name, used in zip(names_of(fit.data._conditions, profiles, history), usable, strict=True) if not used
    ]
    return _test(
        common, total, (usable.sum() - 1) * shapes
    ), f"without {listed(left_out)}: too few failures" if left_out else ""


def _lack_of_fit(fit: Fit) -> tuple[RatioTest, str]:
    data, rows, columns = fit.data, fit.data._host, fit.model._columns
    profiles, history = distinct_stresses(data._conditions, columns)
    if not columns or not all(map(is_stepped, profiles)):
        raise _Untestable("it needs constant or stepped stress")
    knots = [list(zip(*profile.stress.values(), strict=True)) for profile in profiles]
    codes = {stress: code for code, stress in enumerate(dict.fromkeys(stress for each in knots for stress in each))}
    if len(codes) > _MOST_LEVELS:
        raise _Untestable(f"there are more than {_MOST_LEVELS} stress levels")
    if all(len(profile.time) == 1 for profile in profiles):
        # A level with no failure adds nothing once its scale is free.
        seen = np.bincount(history, rows.failures) > 0
        saturated = _with_level_column(data, history, seen[history])
        # Nor does it test anything, unless the relation expects failures there.
        hazard = row_residuals(fit.model, fit._estimation.batch, fit._estimation.solution.free[0], rows.time).hazard
        levels = int((seen | (np.bincount(history, hazard * rows.units) > _FEWEST_EXPECTED)).sum())
    else:
        timed = (
            (own, p.time < rows.time[history == i].max())
            for i, (p, own) in enumerate(zip(profiles, knots, strict=True))
        )
        levels = len({stress for own, reached in timed for stress in compress(own, reached)})
        coded = {
            str(i): Profile(p.time, {"level": [codes[s] for s in own]})
            for i, (p, own) in enumerate(zip(profiles, knots, strict=True))
        }
        saturated = Data(
            data._rows,
            replace(data._conditions, columns={}, faults={}, groups=history.astype(str).astype(object), profiles=coded),
        )
    shapes = len(fit.model.life.shapes) - len(_held_shapes(fit)[0])
    if (freedom := levels + shapes - fit._estimation.free_count) <= 0:
        raise _Untestable("it needs failures at more stress levels than the relation has coefficients")
    return _test(fit.log_likelihood, _free_scales(fit, saturated, supremum=True)[0], freedom), ""


@host
def check(fit: Fit, *, resamples: int = 999, seed: int = 0, plan: Plan | None = None) -> Summary:
    """Tests of a common shape across stress levels and of the relation's lack of fit, with `goodness_of_fit`.

    A test that these data do not allow is listed with the reason.
    """
    fit._found  # noqa: B018
    tests = {
        "common_shape": (_common_shape, "The shape differs between stress levels, so the failure mechanism may change"),
        "lack_of_fit": (_lack_of_fit, "The relation does not fit the stress levels, so extrapolation is doubtful"),
    }
    document: dict[str, Any] = {"warnings": []}
    rows, notes = [], []
    for key, (run, doubt) in tests.items():
        name = key.replace("_", " ")
        try:
            test, note = run(fit)
            document[key] = test._asdict() | {"note": note}
            rows.append([name, show(test.statistic, 4), test.degrees_of_freedom, show(test.p_value, 3)])
            document["warnings"] += [f"{doubt} (p = {test.p_value:.2g})."] if test.p_value < 0.05 else []
            notes += [f"The test of {name} is {note}."] if note else []
        except _Untestable as reason:
            document[key] = dict.fromkeys(RatioTest._fields) | {"note": str(reason)}
            notes.append(f"No test of {name}: {reason}.")
    tables: list[Block] = [Table(["likelihood-ratio test", "statistic", "df", "p"], rows)] if rows else []
    summary = Summary(document, [Heading("Tests of the model")], tables + (["\n".join(notes)] if notes else []))
    try:
        return summary._joined("goodness_of_fit", goodness_of_fit(fit, resamples=resamples, seed=seed, plan=plan))
    except NoPlan as reason:
        return summary._joined(
            "goodness_of_fit", Summary({"tests": [], "note": str(reason), "warnings": []}, [], [str(reason)])
        )
