"""What is wrong with a degradation test's readings, in words. This runs on the host."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, rows_before, rows_of
from jaxalt.model.contract import RunOff
from jaxalt.model.kinds.degradation.first_passage import Crossing
from jaxalt.model.kinds.degradation.paths import off_scale, on_scale
from jaxalt.model.labels import batch_codes
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.exposure import Predictor
from jaxalt.stress.profiles import describe_stress
from jaxalt.stress.relations import level_name
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import Cure, notice, passed_on

# A trend, or a distance from zero, is certain once it is this many of its standard errors.
_SURE = 6.0
# Readings that grow more slowly than this power of time did not set out from zero.
_LEAST_POWER = 0.1
# With more stresses than this, the trend is judged only for all of them together.
_MOST_JUDGED_STRESSES = 50
# Keeps Student's t finite for readings that lie exactly on a line.
_LEAST_UNEXPLAINED = 1e-12


@dataclass(frozen=True)
class ScaledReadings:
    """A data set as a model sees it. `column` names its units or batches, and `stresses` are the model's."""

    life: Crossing
    transform: str | None
    column: str
    stresses: list[str]
    data: Data

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.data)

    @property
    def conditions(self) -> Conditions:
        return conditions_of(self.data)

    @cached_property
    def values(self) -> Float[np.ndarray, "rows"]:
        return on_scale(self.transform, self.rows.value)

    @property
    def earliest(self) -> Bool[np.ndarray, "rows"]:
        return self.rows.time == self.rows.time.min()

    @property
    def start(self) -> float:
        if not self.life.fits_start:
            return self.life.origin.mean
        return float(self.values[self.earliest].mean())

    @property
    def sign(self) -> int:
        """1 if the readings must rise to reach the limit, and else -1."""
        return 1 if self.start < self.life.limit else -1

    @property
    def follows_units(self) -> bool:
        return bool(self.life.process or (self.life.vary and not self.life.shared))

    @cached_property
    def histories(self) -> Int[np.ndarray, "rows"]:
        _, history = distinct_stresses(self.conditions, self.stresses)
        return history

    @cached_property
    def units(self) -> Int[np.ndarray, "rows"]:
        """Each row's unit. Where the model needs no units and none is named, each row is one."""
        if self.follows_units:
            return batch_codes(self.conditions, self.column)
        names = [level_name(name) for name in self.conditions.columns.get("unit", ())]
        if not names or {"", "nan"} & set(names):
            return np.arange(self.conditions.size)
        _, codes = np.unique(names, return_inverse=True)
        return codes

    @cached_property
    def before(self) -> Int[np.ndarray, "rows"]:
        """The row of the same unit's last reading, or -1."""
        return rows_before(self.units, self.rows.time)

    def refuse(self, wrong: Bool[np.ndarray, "rows"], words: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            found = f"{self.conditions.place(row)}: the reading {self.rows.value[row]:g}"
            raise InputError(passed_on(f"{found} {words}", words))


def _limit_option(life: Crossing) -> Cure:
    return cure("fails_after" if life.origin.changes else "fails_at")


def refuse_impossible(readings: ScaledReadings) -> None:
    life = readings.life
    rows = readings.rows
    transform = readings.transform
    if transform:
        # A process starts from its reading at time 0, where the transform needs no slope.
        at_zero = (rows.value == 0) & (transform == "sqrt") & (rows.time == 0) & bool(life.process)
        readings.refuse(
            (rows.value <= -life.origin.baseline) & ~at_zero,
            notice(
                "outside-transform",
                "has no {function}. Correct it, or fit without {transform}.",
                function=transform,
                transform=without("transform"),
            ),
        )
    _refuse_changing_stress(readings)
    if life.process:
        _refuse_false_origin(readings)
    if life.path.size == "start" and not -life.origin.baseline < life.limit < readings.start:
        raise InputError(
            notice(
                "limit-not-reached",
                "A {path} path falls from its start towards 0, and never reaches {limit}. Choose another.",
                path=life.path.name,
                limit=_limit_option(life),
            )
        )
    _refuse_trend_from_limit(readings)
    if life.process:
        _refuse_impossible_steps(readings)


def _refuse_changing_stress(readings: ScaledReadings) -> None:
    """A stress in a column is taken to have held since time 0. The one at time 0 itself does not matter."""
    time = readings.rows.time
    before = readings.before
    history = readings.histories
    changes = (before >= 0) & (history != history[before])
    # Where each oven numbers its own units, one name is read at one time under two stresses.
    at_once = changes & (time == time[before])
    names_reused = at_once.any()
    if names_reused and not readings.follows_units:
        return
    wrong = at_once if names_reused else changes & (time[before] > 0)
    if not wrong.any():
        return
    row = int(wrong.argmax())
    profiles, _ = distinct_stresses(readings.conditions, readings.stresses)
    earlier = describe_stress(profiles[history[before[row]]])
    later = describe_stress(profiles[history[row]])
    unit = level_name(readings.conditions.columns["unit"][row])
    found = f"{readings.conditions.place(row)}: unit {unit} is read at {earlier}, and also at {later}."
    if names_reused:
        raise InputError(f"{found} If these are two units, give each a name of its own.")
    others = "give each a name of its own"
    if not readings.follows_units:
        others = notice(
            "destructive-readings", "add {no_unit_column}", no_unit_column=cure("column", "none", key="unit")
        )
    raise InputError(
        notice(
            "stress-changes",
            "{found} Its wear depends on when the stress changed, so give that as a table of {profiles}, in place of "
            "the column. If these are different units, {others}.",
            found=found,
            profiles=cure("profiles"),
            others=others,
        )
    )


def _first_and_last(readings: ScaledReadings) -> tuple[Int[np.ndarray, "units"], Int[np.ndarray, "units"]]:
    """The rows of each unit's first and last reading."""
    order = np.lexsort((readings.rows.time, readings.units))
    opens = readings.before[order] < 0
    return order[opens], order[np.roll(opens, -1)]


def _refuse_false_origin(readings: ScaledReadings) -> None:
    time = readings.rows.time
    values = readings.values
    before = readings.before
    later = (before >= 0) & (time > time[before])
    if not readings.life.origin.assumed or not later.any():
        return
    first, last = _first_and_last(readings)
    # Steps are divided by the root of their time, which gives those of a process one scale.
    steps = (values - values[before])[later]
    waits = (time - time[before])[later]
    typical_step = np.sqrt(np.mean(steps**2 / waits))
    first_step = abs(np.mean(values[first] / np.sqrt(time[first])))
    growth = np.mean(values[last]) / np.mean(values[first]) if first_step else np.inf
    too_slow = growth < (np.mean(time[last]) / np.mean(time[first])) ** _LEAST_POWER
    if too_slow and first_step > _SURE * typical_step / np.sqrt(len(first)):
        raise InputError(
            notice(
                "false-origin",
                "{source}: has no reading at time 0, and the readings, which begin near {value:.6g}, did not set out "
                "from {assumed}. Say where the process starts: {first} for each unit's first reading, or {origin} "
                "for a value at time 0.",
                source=readings.conditions.source,
                value=readings.rows.value[first].mean(),
                assumed=_assumed_origin(readings),
                first=cure("origin", "first"),
                origin=cure("origin", VALUE),
            )
        )


def _assumed_origin(readings: ScaledReadings) -> str:
    return f"{off_scale(readings.transform, np.zeros(())):g}"


def _within(groups: Int[np.ndarray, "rows"], values: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    """Less the mean of each one's group."""
    group_means = np.bincount(groups, values) / np.bincount(groups)
    return values - group_means[groups]


def _trend_score(readings: ScaledReadings, groups: Int[np.ndarray, "rows"], chosen: Bool[np.ndarray, "rows"]) -> float:
    """Student's t for a slope towards the limit in the `chosen` rows, with an intercept for each group."""
    _, groups = np.unique(groups[chosen], return_inverse=True)
    time = _within(groups, readings.rows.time[chosen])
    values = _within(groups, readings.values[chosen])
    intercepts = groups.max() + 1
    degrees_of_freedom = len(time) - intercepts - 1
    if degrees_of_freedom < 2 or not time.any() or not values.any():
        return 0.0
    correlation = readings.sign * (time @ values) / np.sqrt((time @ time) * (values @ values))
    return float(correlation * np.sqrt(degrees_of_freedom / max(1 - correlation**2, _LEAST_UNEXPLAINED)))


def _refuse_trend_from_limit(readings: ScaledReadings) -> None:
    """Each stress is judged separately too, since ovens are read at different times."""
    history = readings.histories
    groups = readings.units if readings.follows_units else history
    subsets = [np.ones(len(history), bool)]
    if history.max() < _MOST_JUDGED_STRESSES:
        subsets += [history == code for code in np.unique(history)]
    scores = [_trend_score(readings, groups, chosen) for chosen in subsets]
    if min(scores) < -_SURE and max(scores) < _SURE / 2:
        direction = "fall" if readings.sign > 0 else "rise"
        raise InputError(
            notice(
                "away-from-limit",
                "{source}: the {values} {direction} with time, away from {limit}, so the path never reaches it. "
                "Check the limit and its sign.",
                source=readings.conditions.source,
                values="changes from the start" if readings.conditions.changes else "readings",
                direction=direction,
                limit=_limit_option(readings.life),
            )
        )


def _refuse_impossible_steps(readings: ScaledReadings) -> None:
    life = readings.life
    rows = readings.rows
    before = readings.before
    readings.refuse(
        (before >= 0) & (rows.time[before] == rows.time),
        notice(
            "reading-twice",
            "is its unit's second at that time, and a process has no error of measurement. Keep their mean, or use "
            "{scale}.",
            scale=cure("vary", "scale"),
        ),
    )
    if rows.side is not None:
        readings.refuse(
            rows.side != 0,
            notice(
                "censored-step",
                "is censored, so a process has no step to take from it. Use {scale}.",
                scale=cure("vary", "scale"),
            ),
        )
    if life.process != "wiener":
        earlier = np.where(before < 0, life.origin.mean, readings.values[before])
        steps = readings.sign * (readings.values - earlier)
        is_step = before >= 0 if life.origin.firsts else rows.time > 0
        readings.refuse(
            (steps <= 0) & is_step & (before < 0),
            notice(
                "backward-step",
                "is no nearer the limit than the start, which a {process} process rules out. If units start at "
                "different values, add {first}. Else use {wiener} or {scale}.",
                process=life.process,
                first=cure("origin", "first"),
                wiener=cure("process", "wiener"),
                scale=cure("vary", "scale"),
            ),
        )
        readings.refuse(
            (steps <= 0) & is_step,
            notice(
                "backward-step",
                "is no nearer the limit than its unit's last, which a {process} process rules out. Use {wiener} or "
                "{scale}.",
                process=life.process,
                wiener=cure("process", "wiener"),
                scale=cure("vary", "scale"),
            ),
        )


def warnings_about(readings: ScaledReadings, fixed: Mapping[str, float]) -> list[str]:
    warnings = [*_read_again(readings), *_about_origin(readings), *_start_off_scale(readings, fixed)]
    if readings.conditions.saved:
        try:
            refuse_impossible(readings)
        except InputError as error:
            warnings.append(f"This saved fit is not to be relied on. {error}")
    return warnings


def _read_again(readings: ScaledReadings) -> list[str]:
    time = readings.rows.time
    history = readings.histories
    if readings.follows_units or (readings.life.shared and readings.column == "unit"):
        return []
    # One name under two stresses is two units.
    _, units = np.unique(np.column_stack([readings.units, history]), axis=0, return_inverse=True)
    units = units.ravel()
    before = rows_before(units, time)
    again = (before >= 0) & (time > time[before])
    if not again.any():
        return []
    return [
        notice(
            "pooled-units",
            "The table follows {units} over time, but the readings are fitted as if each came from a unit of its own, "
            "which makes the bounds too narrow. Add {scale}, or {start}. If each reading did use up a specimen, add "
            "{no_unit_column}.",
            units=counted(len(np.unique(units[again])), "unit"),
            scale=cure("vary", "scale"),
            start=cure("vary", "start"),
            no_unit_column=cure("column", "none", key="unit"),
        )
    ]


def _about_origin(readings: ScaledReadings) -> list[str]:
    origin = readings.life.origin
    if not readings.life.process or readings.conditions.plan is not None:
        return []
    if origin.assumed:
        return [
            notice(
                "assumed-origin",
                "No unit was read at time 0, so the process is taken to start from {assumed}. If it does not, add "
                "{first} or {origin}.",
                assumed=_assumed_origin(readings),
                first=cure("origin", "first"),
                origin=cure("origin", VALUE),
            )
        ]
    if not origin.sd:
        return []
    scale = f" in the {readings.transform}" if readings.transform else ""
    words = notice(
        "starts-differ",
        "The units start at different values, with an sd of {sd:.3g}{scale}. Life includes that spread, but its "
        "bounds take the spread and the mean start as known. For units that start at one value, add {origin}.",
        sd=origin.sd,
        scale=scale,
        origin=cure("origin", VALUE),
    )
    if origin.firsts:
        return [words]
    first_read_later = (readings.before < 0) & (readings.rows.time > 0)
    if unread := int(first_read_later.sum()):
        words = notice(
            "starts-differ",
            "{words} The mean start is given to {units} not read at time 0: prefer {first}.",
            words=words,
            units=counted(unread, "unit"),
            first=cure("origin", "first"),
        )
    return [words]


def _start_off_scale(readings: ScaledReadings, fixed: Mapping[str, float]) -> list[str]:
    if not readings.transform or "start" not in fixed:
        return []
    start = fixed["start"]
    as_read = readings.rows.value[readings.earliest].mean()
    if start <= 0 or abs(start - as_read) >= abs(start - readings.start):
        return []
    return [
        notice(
            "transformed-start",
            "start is the {transform} of the reading at time 0, so {start:g} means a reading of {reading:.4g}. For a "
            "reading of {start:g}, give {fix}.",
            transform=readings.transform,
            start=start,
            reading=off_scale(readings.transform, np.array(start)),
            fix=cure("fix", f"{on_scale(readings.transform, np.array(start)):.6g}", key="start", quoted=False),
        )
    ]


def explain_readings(predictor: Predictor, run_off: RunOff) -> str:
    rows = rows_of(run_off.data)
    conditions = conditions_of(run_off.data)
    signs = zip(run_off.names, run_off.ways, strict=True)
    diverging = [name for name, sign in signs if sign and name not in run_off.fixed]
    for index, row in enumerate(predictor.owners, 1):
        column = predictor.relations[row].column
        name = run_off.names[index]
        tested = np.unique(conditions.stress_at(column, rows.time)[rows.time > 0])
        if name in diverging and len(tested) == 1:
            return notice(
                "one-level",
                "{column} is {level} throughout the test. Test at a second level, or fix its coefficient at a "
                "known value ({fix}).",
                column=column,
                level=level_name(tested[0]),
                fix=cure("fix", VALUE, key=name),
            )
    if "span" in diverging:
        return notice(
            "no-span",
            "The readings do not level off, so they show no span. Use {power}, or fix the span.",
            power=cure("path", "power"),
        )
    if any(name.endswith(".correlation") for name in diverging):
        return notice("one-effect", "The units differ in one way only. Give {vary} fewer effects.", vary=cure("vary"))
    return notice(
        "no-trend",
        "The readings show too little trend, at too few times or levels, to measure the path. Test for longer or "
        "at higher stress, or fix its shape, as in {fix}.",
        fix=cure("fix", "1", key="order" if "order" in run_off.names else "power"),
    )
