"""What is wrong with a degradation test's readings, in words. This runs on the host."""

import numpy as np

from jaxalt.model.contract import RunOff
from jaxalt.model.crossing import Crossing
from jaxalt.model.exposure import Predictor
from jaxalt.model.labels import batch_codes, rows_before
from jaxalt.model.relations import level_name
from jaxalt.model.rows import Data, conditions_of, rows_of
from jaxalt.support.errors import InputError

# A trend away from the limit is certain once it is this many of its standard errors.
_SURE_TREND = 6.0


def on_scale(transform: str | None, values: np.ndarray) -> np.ndarray:
    return np.log(values) if transform == "log" else np.sqrt(values) if transform == "sqrt" else values


def refuse_impossible(life: Crossing, transform: str | None, column: str, data: Data) -> None:
    rows, conditions = rows_of(data), conditions_of(data)

    def refuse(wrong: np.ndarray, words: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{conditions.place(row)}: the reading {rows.value[row]:g} {words}")

    # A process starts from its reading at time 0, where the transform needs no slope.
    at_zero = (rows.value == 0) & (transform == "sqrt") & (rows.time == 0) & bool(life.process)
    refuse(
        (rows.value <= 0) & bool(transform) & ~at_zero, f"has no {transform}. Correct it, or fit without --transform."
    )
    values = on_scale(transform, rows.value)
    start = life.origin if life.process else values[rows.time == rows.time.min()].mean()
    way = 1 if start < life.limit else -1
    if life.path.size == "start" and not 0 < life.limit < start:
        raise InputError("A sigmoid path falls from its start towards 0, and never reaches --fails-at. Choose another.")
    if life.process or (life.vary and not life.shared):
        before = rows_before(batch_codes(conditions, column), rows.time)
        refuse((before >= 0) & (rows.time[before] == rows.time), "is its unit's second at that time. Keep one.")
    if life.process:
        refuse(
            np.zeros_like(values, bool) if rows.side is None else rows.side != 0,
            "is censored, so a process has no step to take from it. Use --vary scale.",
        )
        steps = way * (values - np.where(before < 0, life.origin, values[before]))
        refuse(
            (steps <= 0) & (rows.time > 0) & (life.process != "wiener"),
            f"is no nearer the limit than its unit's last, which a {life.process} process rules out. Use --process "
            "wiener or --vary scale.",
        )
    if len(values) > 3 and np.ptp(rows.time) and np.ptp(values):
        correlation = way * np.corrcoef(rows.time, values)[0, 1]
        if correlation * np.sqrt(len(values) - 2) < -_SURE_TREND * np.sqrt(max(1 - correlation**2, 0)):
            raise InputError(
                f"{conditions.source}: the readings {'fall' if way > 0 else 'rise'} with time, away from --fails-at, "
                "so the path never reaches it. Check the limit and its sign."
            )


def explain_readings(predictor: Predictor, run_off: RunOff) -> str:
    rows, conditions = rows_of(run_off.data), conditions_of(run_off.data)
    moving = [name for name, way in zip(run_off.names, run_off.ways, strict=True) if way and name not in run_off.fixed]
    for at, row in enumerate(predictor.owners, 1):
        column, name = predictor.relations[row].column, run_off.names[at]
        tested = np.unique(conditions.stress_at(column, rows.time)[rows.time > 0])
        if name in moving and len(tested) == 1:
            return (
                f"{column} is {level_name(tested[0])} throughout the test. Test at a second level, or fix its "
                f'coefficient at a known value (--fix "{name}=VALUE").'
            )
    if "span" in moving:
        return "The readings do not level off, so they show no span. Use --path power, or fix the span."
    if any(name.endswith(".correlation") for name in moving):
        return "The units differ in one way only. Give --vary fewer effects."
    return (
        "The readings show too little trend, at too few times or levels, to measure the path. Test for longer or at "
        'higher stress, or fix its shape, as in --fix "power=1".'
    )
