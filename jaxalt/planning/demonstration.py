"""A demonstration test: the units or the time that it takes to show a reliability, and the chance of passing it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.engine.optimise.roots import monotone_root
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard, time_at
from jaxalt.model.model import Model, options_of
from jaxalt.model.path_model import PathModel
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.life import Reliability, held_warning, past_the_end_warnings, target_of
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Stress, as_profile, describe_stress, looks_like_a_cycle
from jaxalt.support.display import Block, Caution, Displayable, Table, counted, percent, show
from jaxalt.support.errors import InputError, listed, require_count, require_number
from jaxalt.support.files import plain

# Products that are so many times less likely to fail at use than the one that only just misses.
_BETTER = np.array([1, 1.5, 2, 3, 5, 10, 20, 50, 100])
_CURVE = np.geomspace(0.4, 100, 55)
_MOST_UNITS = 2**31 - 1


class Demonstration(Displayable):
    """The result of `demonstrate`. `curve` has true reliabilities at use, and the chance of passing with each."""

    def __init__(self, document: dict[str, Any], curve: tuple[np.ndarray, np.ndarray], blocks: list[Block]) -> None:
        self.units: int = document["units"]
        self.test_time: float = document["test_time"]
        self.curve, self._document, self._shown = curve, document, blocks

    def to_dict(self) -> dict[str, Any]:
        return plain(self._document)

    def _blocks(self) -> list[Block]:
        return self._shown


def _products(
    model: BoundModel, known: Array, loose: Array, use: Schedule, linked_time: Array, hazards: Array
) -> Array:
    """For each cumulative hazard at use by that time, the free vector that gives it."""

    def one(hazard: Array) -> Array:
        def excess(value: Array) -> Array:
            return model.life_at(jnp.where(loose, value, known), use, hazard[None])[0] - linked_time

        return jnp.where(loose, monotone_root(excess, jnp.zeros(()), 1e12), known)

    return jax.vmap(one)(hazards)


def _on_test(model: BoundModel, free: Array, test: Schedule, time: Array, hazard: Array) -> tuple[Array, Array]:
    """Each product's cumulative hazard by `time`, and when the first reaches `hazard`."""
    hazards = jax.vmap(lambda point: cumulative_hazard(model, point, test, time[None])[0])(free)
    return hazards, time_at(model, free[0], test, hazard[None])[0]


_compiled_products, _compiled_on_test = compiled(_products), compiled(_on_test)


def _known_part(model: BoundModel, fixed: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    names = model.parameters.names
    values = {name: model.parameters.free_value(name, value) for name, value in fixed.items()}
    loose = [name for name in names if name not in fixed]
    if not loose:
        raise InputError(f"The reliability to show sets {names[0]}, so do not fix it.")
    if loose[1:]:
        raise InputError(
            f"A demonstration needs all but {loose[0]} to be known. Give {listed(loose[1:])}, as in "
            f'--fix "{loose[1]}=VALUE".'
        )
    return np.array([values.get(name, 0.0) for name in names]), np.isin(names, loose)


@host
def demonstrate(
    model: Model,
    fixed: Mapping[str, float],
    *,
    time: float,
    reliability: float,
    level: float = 0.95,
    use: Stress | None = None,
    test: Stress | None = None,
    failures: int = 0,
    test_time: float | None = None,
    units: int | None = None,
) -> Demonstration:
    """The least `units` for a given `test_time`, or the reverse, to show `reliability` at `time` under `use`.

    A product that only just misses it passes, with at most `failures` under the stress `test`, with a chance of at
    most 1 - `level`. `fixed` gives every parameter but the intercept.
    """
    from bisect import bisect_left

    from scipy.special import bdtr, betaincinv

    if (test_time is None) == (units is None):
        raise InputError("Give either the test time or the number of units, and the other is found.")
    time, allowed = require_number("The time", time, above=0), require_count("failures", failures, least=0)
    level, reliability = require_number("The level", level, 0, 1), require_number("The reliability", reliability, 0, 1)
    if {"modes", "mixture", "random"} & options_of(model).keys() or isinstance(model, PathModel):
        raise InputError("A demonstration is for the lives of independent units with one mode. Plan one for each.")
    bound = bind_to_plan(model, Plan([Group(1, use, name="use"), Group(1, test, name="test")]))
    schedule = use_schedule(bound, test, "The test stress")
    hazards = -np.log1p(-np.minimum((1 - reliability) / np.append(_BETTER, _CURVE), (2 - reliability) / 2))
    linked_time = bound.traits.time_range.link(time, np)
    free = _compiled_products(bound, *_known_part(bound, fixed), use_schedule(bound, use), linked_time, hazards)
    if np.isnan(free[0]).any():
        raise InputError(f"No such product has a reliability of {reliability:g} at use. Check the fixed values.")
    if units is not None:
        units = require_count("units", units, least=allowed + 1, most=_MOST_UNITS)
        hazard = -np.log1p(-betaincinv(allowed + 1, units - allowed, level))
        test_time = float(_compiled_on_test(bound, free, schedule, time, hazard)[1])
        if not 0 < test_time < math.inf:
            raise InputError(f"No test time is enough for {counted(units, 'unit')}. Use more, or a harsher stress.")
    test_time = require_number("The test time", test_time, above=0)
    failing = -np.expm1(-to_host(_compiled_on_test(bound, free, schedule, test_time, 1.0))[0])
    if units is None:
        sizes = range(allowed + 1, _MOST_UNITS)
        units = sizes[0] + bisect_left(sizes, True, key=lambda n: bool(bdtr(allowed, n, failing[0]) <= 1 - level))
        if units == _MOST_UNITS:
            raise InputError("No number of units is enough in that time. Test for longer, or at a harsher stress.")
    true, passing, count = np.exp(-hazards), bdtr(allowed, units, failing), len(_BETTER)
    rows = list(zip(true[:count], _BETTER, passing[:count], strict=True))
    warnings = past_the_end_warnings(target_of(bound, Reliability(time, use)), reliability)
    if looks_like_a_cycle(as_profile(test), test_time):
        warnings.append(held_warning("test", as_profile(test)))
    document: dict[str, Any] = {
        "units": units,
        "test_time": test_time,
        "failures": allowed,
        "time": time,
        "reliability": reliability,
    }
    document |= {"level": level, "model": str(bound), "fixed": dict(fixed), "warnings": warnings}
    document["passing"] = [{"reliability": own, "chance": chance} for own, _, chance in rows]
    at_test, at_use = (f" at {describe_stress(each)}" if bound.columns else "" for each in (test, use))
    outcome = f"at most {counted(allowed, 'failure')}" if allowed else "no failure"
    answer = (
        f"Test {counted(units, 'unit')} for {show(test_time)}{at_test}. With "
        f"{outcome}, that shows a reliability of "
        f"{percent(reliability)} at time {show(time)}{at_use}, with {percent(level)} confidence."
    )
    table = Table(
        ["true reliability", "times fewer failures", "chance of passing"],
        [[own, f"{better:g}", "-" if np.isnan(chance) else f"{chance:.1%}"] for own, better, chance in rows],
        labels=0,
    )
    known = listed(f"{name} = {value:g}" for name, value in fixed.items())
    note = f"This assumes {bound}{f', with {known}' if known else ''}. The test cannot check that."
    return Demonstration(document, (true[count:], passing[count:]), [answer, table, note, *map(Caution, warnings)])
