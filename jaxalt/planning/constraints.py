"""The user's limits on a plan, checked, and the starting plan that meets those on time and units."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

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
from jaxalt.simulation.plans import Group, Plan, group_with, is_unaged, plan_size
from jaxalt.simulation.schemes import Scheme, removal_chance, resized_scheme, scheme_with, settled_rule
from jaxalt.stress.profiles import Profile, stress_along
from jaxalt.stress.relations import Relation, domain_of
from jaxalt.support.errors import InputError, require_number, unknown

StressLimits = Mapping[str, tuple[float, float]]

# A power relation cannot go down to zero, so its lowest stress is then the highest divided by this.
_POWER_RANGE = 1000


def whole_units(shares: Float[np.ndarray, "groups"], total: int) -> Int[np.ndarray, "groups"]:
    """Share out `total` units, by largest remainder."""
    exact = shares / shares.sum() * total
    units = np.floor(exact).astype(int)
    by_remainder = np.argsort(units - exact, kind="stable")
    left_over = total - units.sum()
    units[by_remainder[:left_over]] += 1
    return units


def resized(plan: Plan, total: int) -> Plan:
    """The same plan in proportion, with at least one unit in each group."""
    if plan.stop or any(group.change for group in plan.groups):
        raise InputError("A plan with a shared stop or a change at a failure is not reshaped. Compare a grid of them.")
    if total < len(plan.groups):
        raise InputError(f"{total} units cannot fill {len(plan.groups)} groups. Allow more units, or drop a group.")
    sizes = np.array([group.n for group in plan.groups], float)
    units = np.maximum(whole_units(sizes, total), 1)
    while units.sum() > total:
        units[units.argmax()] -= 1
    groups = []
    for group, n in zip(plan.groups, units.tolist(), strict=True):
        groups.append(group_with(group, n=n, censoring=resized_scheme(group.censoring, group.n, n)))
    return Plan(groups)


def _ending_by(scheme: Scheme, n: int, time: float) -> Scheme:
    """A longer test never tells less, so a test that stops by the clock takes all the time there is."""
    old_stop = settled_rule(scheme).stop_time
    withdraw = scheme.withdraw
    inspect: Sequence[float] = scheme.inspect
    if old_stop < np.inf:
        inspect = [inspection * time / old_stop for inspection in inspect]

    if isinstance(scheme, Complete):
        return TypeI(time, withdraw=withdraw, inspect=inspect)
    if scheme.rule().later or removal_chance(scheme) is not None or isinstance(scheme, General):
        raise InputError(f"A limit on time conflicts with this {scheme.name} scheme. Set its own times instead.")
    if isinstance(scheme, TypeII):
        return HybridI(removals(n, scheme.failures, "last"), time, withdraw=withdraw, inspect=inspect)
    if isinstance(scheme, ProgressiveII):
        return HybridI(scheme.removals, time, withdraw=withdraw, inspect=inspect)
    if isinstance(scheme, AdaptiveII) or "time" not in vars(scheme):
        raise InputError(
            f"A limit on time conflicts with the {scheme.name} scheme, which has no fixed end. Change one."
        )
    return scheme_with(scheme, time=time, withdraw=withdraw, inspect=inspect)


def _cut(profile: Profile, stop: float) -> Profile:
    """Without the knots that the test never reaches. A ramp that runs past the end stops there."""
    reached = profile.time < stop
    if reached.all():
        return profile
    stress = {}
    for column, values in profile.stress.items():
        at_stop = stress_along(profile, column, np.array([stop]))
        stress[column] = np.append(values[reached], at_stop)
    ends_in_ramp = any(values[-1] != values[-2] for values in stress.values())
    if ends_in_ramp:
        return Profile(np.append(profile.time[reached], stop), stress)
    return Profile(profile.time[reached], {column: values[:-1] for column, values in stress.items()})


def _group_within_time(group: Group, time: float | None, moves_knots: bool) -> Group:
    if is_unaged(group):
        return group
    scheme = group.censoring
    stress = group.stress
    if time is not None and group.measure:
        group = group_with(group, measure=[planned * time / group.measure[-1] for planned in group.measure])
    elif time is not None:
        old_stop = settled_rule(scheme).stop_time
        scheme = _ending_by(scheme, group.n, require_number("time", time, above=0))
        last_knot = stress.time[stress.time < old_stop][-1]
        if moves_knots and not group.hold and last_knot >= time:
            # The profile shrinks with the test, so that no step is lost. Its last knot comes halfway or later.
            old_length = min(old_stop, 2 * last_knot)
            stress = Profile(stress.time * time / old_length, stress.stress)
    return group_with(group, stress=_cut(stress, settled_rule(scheme).stop_time), censoring=scheme)


def within_time(plan: Plan, time: float | None, moves_knots: bool) -> Plan:
    """The plan made to end by `time`, if that is given, and with each profile cut off at the end of its test."""
    if any(group.stress.repeat for group in plan.groups):
        raise InputError(
            "A test profile that repeats can be evaluated, but not optimised. Compare a few such plans, or write the "
            "cycles out."
        )
    return Plan([_group_within_time(group, time, moves_knots) for group in plan.groups], stop=plan.stop)


def _spanned_limits(relation: Relation, plan: Plan, use: Profile | None) -> tuple[float, float] | None:
    """What the plan and the use stress span. None if that leaves the stress no range."""
    profiles = [group.stress for group in plan.groups if not is_unaged(group)]
    if not profiles:
        return None
    if use and relation.column in use.stress:
        profiles.append(use)
    values = np.concatenate([profile.stress[relation.column] for profile in profiles])
    if domain_of(relation).idles_at_zero:
        values = values[values > 0]
    low = float(values.min())
    high = float(values.max())
    if low < high:
        return low, high
    if domain_of(relation).idles_at_zero:
        return high / _POWER_RANGE, high
    return None


def _checked_limits(relation: Relation, ends: tuple[float, float]) -> tuple[float, float]:
    column = relation.column
    low, high = (require_number(f'A limit on "{column}"', end) for end in ends)
    if low >= high:
        raise InputError(f'The limits on "{column}" conflict: {low:g} is not below {high:g}. Give the lowest first.')
    if low == 0 and domain_of(relation).idles_at_zero:
        low = high / _POWER_RANGE
    # This refuses a stress that the relation cannot take.
    stress_codes(relation, np.array([low, high]), lambda _: f'The limits on "{column}"')
    return low, high


def stress_limits(
    model: BoundModel, plan: Plan, given: StressLimits | None, use: Profile | None
) -> dict[str, tuple[float, float]]:
    """Unless given, each stress may range over what the plan and the use stress span."""
    numeric = {relation.column: relation for relation in model.stresses if not domain_of(relation).has_levels}
    limits = {}
    if given is None:
        for column, relation in numeric.items():
            spanned = _spanned_limits(relation, plan, use)
            if spanned is not None:
                limits[column] = spanned
        return limits
    for column in given:
        if column not in numeric:
            raise unknown("stress to vary", column, numeric)
        limits[column] = _checked_limits(numeric[column], given[column])
    return limits


def three_levels(model: BoundModel, plan: Plan) -> Plan:
    """The start of a compromise plan: the lowest and highest groups, and one between them."""
    if any(len(group.stress.time) > 1 for group in plan.groups) or not model.stresses:
        raise InputError("A compromise plan has three constant stresses, and conflicts with a profile or no stress.")
    if any(domain_of(relation).has_levels for relation in model.stresses):
        raise InputError("A compromise plan needs a middle level, which a categorical stress does not have.")
    if any(map(is_unaged, plan.groups)):
        raise InputError(
            "A compromise plan has three aged groups. Remove the unaged one, and add time 0 to the others."
        )
    column = model.stresses[0].column
    ordered = sorted(plan.groups, key=lambda group: group.stress.stress[column][0])
    if any(group.hold for group in ordered[1:-1]) or (len(ordered) == 1 and ordered[0].hold):
        raise InputError("A compromise plan sets its own middle level. Hold only the lowest group or the highest.")
    chosen = (ordered[0], group_with(ordered[len(ordered) // 2], hold=False), ordered[-1])
    unnamed = Plan(group_with(group, name=None) for group in chosen)
    return resized(unnamed, plan_size(plan))
