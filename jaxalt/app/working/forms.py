"""The controls of the first three steps. Each option has exactly one place, so that no choice is ever lost."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from jaxalt.analysis.overview import Column, parameter_meanings
from jaxalt.app.controls import Control, Slider, control_for
from jaxalt.app.jobs import Step
from jaxalt.app.settings import KEY_MARK, Settings, offered
from jaxalt.app.working.opening import Opened, is_saved_fit
from jaxalt.app.working.proposals import stresses_of
from jaxalt.options.declaring import Section
from jaxalt.options.models import ModelSpec
from jaxalt.options.parsing import record_from
from jaxalt.options.requests import SavedFitRequest
from jaxalt.support.errors import InputError
from jaxalt.support.names import RELATION_NAMES

_STEP_OF_SECTION: dict[Section, Step] = {
    Section.READING: "data",
    Section.WIDER_MODELS: "model",
    Section.MODES_AND_BATCHES: "model",
    Section.DEGRADATION: "model",
    Section.MORE: "model",
}
_FOR_READINGS = ("path", "fails_at", "fails_after", "transform", "vary")
_OF_TEMPERATURE = ("arrhenius", "eyring")
_TEMPERATURE_UNITS = ("C", "K", "F")
_MOST_COLUMNS = 12
_SHARE_SLIDER = Slider(0.001, 0.9)
_LEVEL_SLIDER = Slider(0.5, 0.99, 0.01)
# The slider for a time runs between these multiples of the test's length.
_SHORTEST_TIME = 0.1
_LONGEST_TIME = 1000
# That for a stress reaches this many times the tested range below it, in about so many steps.
_REACH = 2
_STRESS_STEPS = 100


@dataclass
class Form:
    """One step's controls. `known` has a fixed value and a prior for each parameter."""

    main: list[Control] = field(default_factory=list)
    known: dict[str, tuple[Control, Control]] = field(default_factory=dict)
    more: dict[str, list[Control]] = field(default_factory=dict)


def _relations_for(column: Column | None) -> list[str]:
    if column is not None and not column.numbers:
        return ["categorical"]
    relations = []
    for name in RELATION_NAMES:
        needs_unit = name in _OF_TEMPERATURE and not (column and column.has_temperature_unit)
        relations += [f"{name}:{unit}" for unit in _TEMPERATURE_UNITS] if needs_unit else [name]
    return relations


def _stress_slider(column: Column) -> Slider | None:
    if len(column.numbers) < 2:
        return None
    lowest, highest = column.numbers[0], column.numbers[-1]
    low = lowest - _REACH * (highest - lowest)
    if lowest >= 0:
        low = max(low, 0)
    step = 10.0 ** math.floor(math.log10((highest - low) / _STRESS_STEPS))
    return Slider(round((math.floor(low / step) + 1) * step, 12), highest, step)


def _tested(column: Column) -> str:
    return f"Tested from {column.numbers[0]:g} to {column.numbers[-1]:g}." if column.numbers else ""


class _Builder:
    def __init__(self, settings: Settings, opened: Opened) -> None:
        self.settings = settings
        self.opened = opened
        self.columns = opened.overview.columns if opened.overview else {}
        options = offered(SavedFitRequest) if is_saved_fit(settings) else settings.options
        self.unplaced = {name: settings.options[name] for name in options if name != "source"}

    def place(self, name: str) -> Control:
        return control_for(self.unplaced.pop(name), self.settings)

    def keyed(self, option: str, keys: Iterable[str]) -> list[tuple[str, Control]]:
        """A control for each of these names, and for each value that the option has."""
        self.unplaced.pop(option)
        given = self.settings.pairs(option)
        controls = []
        for key in dict.fromkeys([*keys, *dict(given)]):
            for values in [[value] for name, value in given if name == key] or [[]]:
                controls.append((key, Control(name=f"{option}{KEY_MARK}{key}", label=key, values=values)))
        return controls

    def relations(self) -> list[Control]:
        # Any further column that is plainly a stress is in the settings, and so gets its control.
        emptied = [key for option, key in sorted(self.settings.emptied) if option == "stress" and key in self.columns]
        controls = []
        for name, control in self.keyed("stress", [*list(self.columns)[:_MOST_COLUMNS], *emptied]):
            column = self.columns.get(name)
            chosen = replace(control, widget="select", choices=_relations_for(column), empty="not a stress")
            controls.append(replace(chosen, label=f"Effect of {name}", help=_tested(column) if column else ""))
        return controls

    def model(self) -> list[Control]:
        overview = self.opened.overview
        if overview and overview.has_readings:
            controls = list(map(self.place, _FOR_READINGS))
        else:
            controls = [replace(self.place("life"), help="")]
        controls += self.relations()
        if overview and overview.has_modes:
            controls.append(self.place("modes"))
        if overview and overview.batches:
            controls.append(replace(self.place("random"), widget="select", choices=overview.batches, empty="none"))
        return controls

    def use(self) -> list[Control]:
        controls = []
        for name, control in self.keyed("use", stresses_of(self.settings, self.opened)):
            control = replace(control, label=f"{name} in use")
            column = self.columns.get(name)
            is_category = (name, "categorical") in self.settings.pairs("stress")
            if column and (is_category or not column.numbers):
                control = replace(control, widget="select", choices=column.levels)
            elif column:
                control = replace(control, slider=_stress_slider(column), help=_tested(column))
            controls.append(control)
        return controls

    def questions(self) -> list[Control]:
        overview = self.opened.overview
        last_time = overview.last_time if overview and overview.last_time > 0 else 1.0
        time_slider = Slider(_SHORTEST_TIME * last_time, _LONGEST_TIME * last_time)
        return [
            *self.use(),
            replace(self.place("quantiles"), slider=_SHARE_SLIDER, help="0.1 gives B10 life, and 0.5 the median."),
            replace(self.place("times"), slider=time_slider, help="For the reliability at this time."),
            replace(self.place("level"), slider=_LEVEL_SLIDER, help=""),
            replace(self.place("interval"), empty="recommended", help=""),
        ]

    def parameters(self) -> Mapping[str, str]:
        # The answer says what is wrong with the model.
        with suppress(InputError):
            if self.opened.overview:
                return parameter_meanings(record_from(ModelSpec, self.settings.typed), self.opened.overview.data)
        return {}

    def known(self) -> dict[str, tuple[Control, Control]]:
        meanings = self.parameters()
        names = [*meanings, *dict(self.settings.pairs("fix")), *dict(self.settings.pairs("prior"))]
        fixed = dict(self.keyed("fix", names))
        priors = dict(self.keyed("prior", names))
        rows = {}
        for name in fixed:
            title = f"{name} ({meanings[name]})" if meanings.get(name) else name
            rows[title] = (
                replace(fixed[name], label=f"Known value of {name}", empty="value"),
                replace(priors[name], label=f"Prior on {name}", empty="or prior"),
            )
        return rows

    def forms(self) -> dict[Step, Form]:
        forms: dict[Step, Form] = {"data": Form(), "model": Form(), "answer": Form(main=self.questions())}
        is_saved = is_saved_fit(self.settings)
        if not is_saved:
            forms["data"].main = [replace(self.place("profiles"), help="If the stress changed during the test.")]
            if "profiles" in self.settings.typed:
                repeat_help = (
                    "Tick test if the table holds one cycle of many, such as one day. Use is for a use profile."
                )
                forms["data"].main.append(replace(self.place("repeat"), help=repeat_help))
            forms["model"].main = self.model()
            forms["answer"].known = self.known()
        for section in Section:
            for name in [name for name, declared in self.unplaced.items() if declared.option.section is section]:
                step = "answer" if is_saved else _STEP_OF_SECTION.get(section, "answer")
                forms[step].more.setdefault(section.value, []).append(self.place(name))
        return forms


def forms_for(settings: Settings, opened: Opened) -> dict[Step, Form]:
    return _Builder(settings, opened).forms()
