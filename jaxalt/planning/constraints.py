"""The user's limits on a plan, checked, and the starting plan that meets those on time and units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxalt.model.contract import BoundModel
from jaxalt.model.schedules import stress_codes
from jaxalt.simulation.named_schemes import (
    AdaptiveII,
    Complete,
    General,
    HybridI,
    ProgressiveII,
    TypeI,
    TypeII,
    removals,
)
from jaxalt.simulation.plans import Plan, group_with, plan_size
from jaxalt.simulation.schemes import Scheme, removal_chance, resized_scheme, scheme_with, settled_rule
from jaxalt.stress.profiles import Profile, stress_along
from jaxalt.stress.relations import Categorical, Power
from jaxalt.support.errors import InputError, require_number, unknown

StressLimits = Mapping[str, tuple[float, float]]


def whole_units(shares: np.ndarray, total: int) -> np.ndarray:
    """By largest remainder."""
    exact = shares / shares.sum() * total
    units = np.floor(exact).astype(int)
    units[np.argsort(units - exact, kind="stable")[: total - units.sum()]] += 1
    return units


def resized(plan: Plan, total: int) -> Plan:
    """The same plan in proportion, with at least one unit in each group."""
    if plan.stop or any(group.change for group in plan.groups):
        raise InputError("A plan with a shared stop or a change at a failure is not reshaped. Compare a grid of them.")
    if total < len(plan.groups):
        raise InputError(f"{total} units cannot fill {len(plan.groups)} groups. Allow more units, or drop a group.")
    units = np.maximum(whole_units(np.array([group.n for group in plan.groups], float), total), 1)
    while units.sum() > total:
        units[units.argmax()] -= 1
    return Plan(
        group_with(g, n=n, censoring=resized_scheme(g.censoring, g.n, n))
        for g, n in zip(plan.groups, units.tolist(), strict=True)
    )


def _ending_by(scheme: Scheme, n: int, time: float) -> Scheme:
    """A longer test never tells less, so a test that stops by the clock takes all the time there is."""
    before = settled_rule(scheme).stop_time
    extras: dict[str, Any] = {
        "withdraw": scheme.withdraw,
        "inspect": [look * time / before for look in scheme.inspect] if before < np.inf else scheme.inspect,
    }
    if isinstance(scheme, Complete):
        return TypeI(time, **extras)
    if scheme.rule().later or removal_chance(scheme) is not None or isinstance(scheme, General):
        raise InputError(f"A limit on time conflicts with this {scheme.name} scheme. Set its own times instead.")
    if isinstance(scheme, TypeII | ProgressiveII):
        return HybridI(
            removals(n, scheme.failures, "last") if isinstance(scheme, TypeII) else scheme.removals, time, **extras
        )
    if isinstance(scheme, AdaptiveII) or "time" not in vars(scheme):
        raise InputError(
            f"A limit on time conflicts with the {scheme.name} scheme, which has no fixed end. Change one."
        )
    return scheme_with(scheme, time=time, **extras)


def _cut(profile: Profile, stop: float) -> Profile:
    """Without the knots that the test never reaches. A ramp that runs past the end stops there."""
    kept = profile.time < stop
    if kept.all():
        return profile
    stress = {
        c: np.append(values[kept], stress_along(profile, c, np.array([stop]))) for c, values in profile.stress.items()
    }
    ramps = any(values[-1] != values[-2] for values in stress.values())
    return (
        Profile(np.append(profile.time[kept], stop), stress)
        if ramps
        else Profile(profile.time[kept], {c: v[:-1] for c, v in stress.items()})
    )


def within_time(plan: Plan, time: float | None, moves_knots: bool) -> Plan:
    if any(group.stress.repeat for group in plan.groups):
        raise InputError(
            "A test profile that repeats can be evaluated, but not optimised. Compare a few such plans, or write the "
            "cycles out."
        )
    groups = []
    for group in plan.groups:
        scheme, stress = group.censoring, group.stress
        if time is not None and group.measure:
            group = group_with(group, measure=[each * time / group.measure[-1] for each in group.measure])
        elif time is not None:
            scheme, before = (
                _ending_by(scheme, group.n, require_number("time", time, above=0)),
                settled_rule(scheme).stop_time,
            )
            # The profile shrinks with the test, so that no step is lost.
            reached = stress.time[stress.time < before][-1]
            if moves_knots and reached >= time:
                stress = Profile(stress.time * time / min(before, 2 * reached), stress.stress)
        groups.append(group_with(group, stress=_cut(stress, settled_rule(scheme).stop_time), censoring=scheme))
    return Plan(groups, stop=plan.stop)


def stress_limits(
    model: BoundModel, plan: Plan, given: StressLimits | None, use: Profile | None
) -> dict[str, tuple[float, float]]:
    """Unless given, each stress may range over what the plan and the use stress span."""
    numeric = {relation.column: relation for relation in model.stresses if not isinstance(relation, Categorical)}
    limits = {}
    for column in numeric if given is None else given:
        if column not in numeric:
            raise unknown("stress to vary", column, numeric)
        if given is None:
            profiles = [*(group.stress for group in plan.groups), *([use] if use and column in use.stress else [])]
            values = np.concatenate([profile.stress[column] for profile in profiles])
            values = values[values > 0] if isinstance(numeric[column], Power) else values
            if values.min() < values.max():
                limits[column] = (float(values.min()), float(values.max()))
            elif isinstance(numeric[column], Power):
                limits[column] = (float(values.max()) / 1000, float(values.max()))
            continue
        low, high = (require_number(f'A limit on "{column}"', end) for end in given[column])
        if low >= high:
            raise InputError(
                f'The limits on "{column}" conflict: {low:g} is not below {high:g}. Give the lowest first.'
            )
        low = high / 1000 if low == 0 and isinstance(numeric[column], Power) else low
        stress_codes(numeric[column], np.array([low, high]), lambda _, column=column: f'The limits on "{column}"')  # type: ignore[misc]
        limits[column] = (low, high)
    return limits


def three_levels(model: BoundModel, plan: Plan) -> Plan:
    """The start of a compromise plan: the lowest and highest groups, and one between them."""
    if any(len(group.stress.time) > 1 for group in plan.groups) or not model.stresses:
        raise InputError("A compromise plan has three constant stresses, and conflicts with a profile or no stress.")
    if any(isinstance(relation, Categorical) for relation in model.stresses):
        raise InputError("A compromise plan needs a middle level, which a categorical stress does not have.")
    ordered = sorted(plan.groups, key=lambda group: group.stress.stress[model.stresses[0].column][0])
    chosen = (ordered[0], ordered[len(ordered) // 2], ordered[-1])
    return resized(Plan(group_with(group, name=None) for group in chosen), plan_size(plan))
