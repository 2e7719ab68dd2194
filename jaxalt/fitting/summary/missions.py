"""Which conditions of a mission do the damage, and the one constant stress that does the same."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.fitting.solve.estimation import values_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard, time_at
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.in_service import StressFor
from jaxalt.quantities.life import first_quantile_share
from jaxalt.quantities.places import use_stress_of
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Mission, describe_stress, mission_conditions, mission_weights, range_words
from jaxalt.support.display import Block, Table

# A mission of more conditions, such as a log, is shown in so many equal ranges of its first varying stress.
_MOST_CONDITIONS = 50
_RANGES = 10
_DIGITS = 4


class Damage(NamedTuple):
    """As JSON, which is empty without a mission, and as blocks to display."""

    document: dict[str, Any]
    blocks: list[Block]


def _shares_and_life(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    line_of_segment: Int[Array, "segments"],
    hazard: Float[Array, "1"],
    lines: int,
) -> tuple[Float[Array, "lines"], Float[Array, ""]]:
    """A line's share is its part of the hazard's rise if all conditions lasted a little longer. With one mode, that is
    its part of the exposure."""
    life = time_at(model, free, schedule, hazard)

    def hazard_with(stretches: Float[Array, "lines"]) -> Float[Array, ""]:
        longer = schedule._replace(duration=schedule.duration * stretches[line_of_segment][None])
        return cumulative_hazard(model, free, longer, life)[0]

    slopes = jax.jacfwd(hazard_with)(jnp.ones(lines))
    return slopes / slopes.sum(), life[0]


_compiled_shares = compiled(_shares_and_life)


def _varying_columns(model: BoundModel, mission: Mission) -> list[str]:
    return [column for column in model.columns if (mission.stress[column] != mission.stress[column][0]).any()]


def _lines(mission: Mission, column: str) -> Int[np.ndarray, "conditions"]:
    """The line of the table that each condition is on."""
    values = mission_conditions(mission)[column]
    if len(values) <= _MOST_CONDITIONS:
        return np.arange(len(values))
    if values.dtype != object:
        values = np.digitize(values, np.linspace(values.min(), values.max(), _RANGES + 1)[1:-1])
    _, lines = np.unique(values, return_inverse=True)
    return lines


def _equivalent_stress(
    model: BoundModel, free: Float[np.ndarray, "parameters"], mission: Mission, life: float, p: float
) -> dict[str, float | str] | None:
    """The first stress that varies is solved for, with any others at their means over time."""
    conditions = mission_conditions(mission)
    varying = _varying_columns(model, mission)
    if not 0 < life < math.inf or any(conditions[column].dtype == object for column in varying):
        return None
    stress = {column: values[0] for column, values in conditions.items()}
    stress |= {column: float(np.average(conditions[column], weights=mission_weights(mission))) for column in varying}
    sought = varying[0]
    others = {column: value for column, value in stress.items() if column != sought}
    target = target_of(model, StressFor(life, sought, others, p=p, near=stress[sought]))
    (linked,) = values_at(model, [target], free)
    if not math.isfinite(linked):
        return None
    return stress | {sought: float(target.range.unlink(linked))}


def _equivalent_words(model: BoundModel, stress: dict[str, float | str], varying: list[str], p: float) -> str:
    rounded = stress | {column: float(f"{stress[column]:.{_DIGITS}g}") for column in varying}
    words = f"A constant {describe_stress(rounded, model.stress_units)} gives the same quantile({p:g}) as the mission."
    if len(varying) > 1:
        words += f" Only {varying[0]} was solved for, and the rest are means over time."
    return words


def _in_percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{abs(share):.1%}"


def mission_damage(model: BoundModel, free: Float[np.ndarray, "parameters"], use: object, p: float) -> Damage:
    """Up to the time by which the share `p` has failed."""
    if not isinstance(use, Mission) or not (varying := _varying_columns(model, use)):
        return Damage({}, [])
    lines = _lines(use, varying[0])
    line_count = int(lines.max()) + 1
    # A condition too brief to show in the cycle has no segment. The last segment is a hold that is never reached.
    has_segment = np.diff(use.time)[::2] > 0
    line_of_segment = np.append(lines[has_segment], 0)
    hazard = np.array([-math.log1p(-p)])
    schedule = use_schedule(model, use)
    damage_shares, life = to_host(_compiled_shares(model, free, schedule, line_of_segment, hazard, lines=line_count))
    time_shares = np.bincount(lines, mission_weights(use)) / mission_weights(use).sum()

    entries = []
    rows = []
    units = model.stress_units
    for line, (time_share, damage_share) in enumerate(zip(time_shares, damage_shares, strict=True)):
        on_line = {column: values[lines == line] for column, values in mission_conditions(use).items()}
        stress = {column: [values.min(), values.max()] for column, values in on_line.items()}
        stress = {column: low if low == high else [low, high] for column, (low, high) in stress.items()}
        entries.append({"stress": stress, "share_of_time": time_share, "share_of_damage": damage_share})
        label = ", ".join(f"{column} = {range_words(on_line[column], units.get(column, ''))}" for column in varying)
        rows.append([label, _in_percent(time_share), _in_percent(damage_share)])

    equivalent = _equivalent_stress(model, free, use, float(life), p)
    blocks: list[Block] = [Table(["in the mission", "share of time", "share of damage"], rows)]
    if equivalent is not None:
        blocks.append(_equivalent_words(model, equivalent, varying, p))
    return Damage({"mission": {"conditions": entries, "equivalent_stress": equivalent, "p": p}}, blocks)


def damage_at_use(
    model: BoundModel, free: Float[np.ndarray, "parameters"], quantities: Sequence[Quantity | str]
) -> Damage:
    """For the first of the quantities that is under a mission of all the model's stresses."""
    uses = [use for use in map(use_stress_of, quantities) if isinstance(use, Mission)]
    complete = [use for use in uses if use.stress.keys() == set(model.columns)]
    return mission_damage(model, free, complete[0] if complete else None, first_quantile_share(quantities))
