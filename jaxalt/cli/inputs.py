"""From a command's flags to data, a model and quantities. Commands import this only once they have work to do."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from jaxalt.cli.options import number_or_name
from jaxalt.data.reading import read, read_one_profile
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.distributions.base import Life
from jaxalt.fitting.intervals.profiling import compile_profiles
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import parameter_limits
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.model.catalogue import PATH_KEYS, life_named, model_named
from jaxalt.model.model import Model, bind, stress_columns
from jaxalt.quantities.by_name import predictions
from jaxalt.quantities.degradation import MeanReading, RemainingLife, ThermalIndex
from jaxalt.quantities.in_service import FailuresWithin, NextLife, StressFor
from jaxalt.quantities.life import Quantity, target_of
from jaxalt.simulation.plans import Group, Plan, stand_in_data
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.stress.relations import Arrhenius, Eyring, Relation, parse_relation, temperature_unit
from jaxalt.support.errors import InputError

_READING = ("columns", "failed", "censored", "all_failed", "decimal", "sheet", "profiles_sheet")
_PLAIN_OPTIONS = ("acts_on", "defective", "threshold", "modes", "mixture", "random")
_LAYOUT = ("layout", "as_of", "time_unit", "date_order", "where")


def data_from(flags: Mapping[str, Any]) -> Data:
    profiles = flags["profiles"] or (flags["source"] if flags["profiles_sheet"] else None)
    settings = {key: flags[key] for key in (*_READING, *_LAYOUT)}
    if flags["path"] and not flags["layout"]:
        settings["layout"] = "readings"
    return read(flags["source"], profiles, repeat="test" in flags["repeat"], **settings)


def _profile_from(flags: Mapping[str, Any], which: str) -> Profile:
    """The use profile or the test's. Without one, it has no stress."""
    path, repeat = flags[f"{which}_profile"], which in flags["repeat"]
    if path:
        return read_one_profile(path, flags.get("decimal"), repeat)
    if repeat:
        raise InputError(f"--repeat {which} needs a profile. Give one cycle of it with --{which}-profile.")
    return Profile([0], {})


def relation_from(data: Data, column: str, spec: str) -> Relation:
    """A temperature's unit may stand in the file's header and not in the name that the user typed."""
    stated = temperature_unit(conditions_of(data).find(column))
    if stated and spec.strip().lower() in (Arrhenius.kind, Eyring.kind):
        spec = f"{spec}:{stated}"
    try:
        return parse_relation(column, spec)
    except InputError as error:
        raise InputError(f"{conditions_of(data).source}: {error}") from None


def relations_from(data: Data, stress: Iterable[tuple[str, str]]) -> list[Relation]:
    """A column's second relation is named after both."""
    relations: list[Relation] = []
    for column, spec in stress:
        relation = relation_from(data, column, spec)
        if earlier := [
            each for each in relations if conditions_of(data).find(each.column) == conditions_of(data).find(column)
        ]:
            if any(each.kind == relation.kind for each in earlier):
                raise InputError(f'--stress gives "{column}" the {relation.kind} relation twice. Give it once.')
            relation.column, relation.name = earlier[0].column, f"{column}:{relation.kind}"
        relations.append(relation)
    return relations


def _several(text: str, levels: Collection[str], decimal: str | None) -> list[float | str]:
    """The values of one --use. A comma parts them, unless it may belong to a name or a number."""
    parts = [part.strip() for part in text.split(",")]
    if text in levels or len(parts) == 1:
        return [number_or_name(text)]
    if decimal == "," or "" in parts or any(re.fullmatch(r"0\d+", part) for part in parts) or parts[:-1] == ["0"]:
        raise InputError(f'--use: "{text}" may be one number. Write that with a point, or repeat --use for each value.')
    return list(map(number_or_name, parts))


def uses_from(flags: Mapping[str, Any], data: Data, columns: Sequence[str]) -> list[Profile]:
    """Each combination of the use values. There is none if the model has stresses and no use stress is given. With
    --stress-for, one stress may be missing."""
    profile = _profile_from(flags, "use")
    conditions = conditions_of(data)
    stored = {conditions.find(column): column for column in columns}

    def typed(name: str) -> str:
        try:
            return stored.get(conditions.find(name), name)
        except InputError:
            return name

    varying = {typed(name): values for name, values in profile.stress.items()}
    choices: dict[str, list[float | str]] = defaultdict(list)
    for name, text in flags["use"]:
        levels = set(conditions.values(typed(name))) if "," in text and typed(name) in columns else ()
        choices[typed(name)] += _several(text, levels, flags["decimal"])
    if len(varying) < len(profile.stress) or varying.keys() & choices.keys():
        raise InputError("A use stress is given twice, by --use and --use-profile. Give each once.")
    seeks = bool(flags["wanted_lives"] or flags["index_times"])
    missing = [column for column in columns if column not in (*varying, *choices)]
    if missing and not (choices or varying or seeks):
        return []
    if extra := [name for name in (*varying, *choices) if name not in columns and not missing[seeks:]]:
        raise InputError(
            f'--use names "{extra[0]}", which is not a stress of the model. Add it with --stress, or remove it.'
        )
    if missing := missing[seeks:]:
        raise InputError(f'The use stress has no value for "{missing[0]}". Add --use "{missing[0]}=VALUE".')
    points = itertools.product(*map(dict.fromkeys, choices.values()))
    return [with_stress(profile, varying | dict(zip(choices, point, strict=True))) for point in points]


def options_from(flags: Mapping[str, Any], data: Data, relations: Sequence[Relation]) -> dict[str, Any]:
    """The keyword arguments of `Model`. A column may be typed otherwise here than after --stress."""
    conditions = conditions_of(data)
    first = {conditions.find(relation.column): relation for relation in reversed(relations)}

    def known(name: str) -> Relation | None:
        try:
            return first.get(conditions.find(name))
        except InputError:
            return None

    def typed(name: str) -> str:
        return name if (relation := known(name.strip())) is None else relation.name

    def for_shape(column: str, spec: str) -> tuple[str, str]:
        if (relation := known(column)) is None:
            return column, spec
        bare = spec.strip().lower() in (Arrhenius.kind, Eyring.kind)
        return relation.column, f"{spec}:{relation.unit}" if bare and isinstance(relation, Arrhenius) else spec

    return (
        {
            "interactions": [":".join(map(typed, pair.split(":"))) for pair in flags["interactions"]],
            "quadratic": list(map(typed, flags["quadratic"])),
            "shape_relations": relations_from(data, [for_shape(*pair) for pair in flags["shape_stress"]]),
            "mode_models": {mode: life_named(life) for mode, life in flags.get("mode_lives", {}).items()},
        }
        | {key: flags[key] for key in (*_PLAIN_OPTIONS, *PATH_KEYS) if key in flags}
        | _limit_for_index(flags, data)
    )


def _limit_for_index(flags: Mapping[str, Any], data: Data) -> dict[str, float]:
    """A thermal index at a share of the start needs no --fails-at, since that share is the limit."""
    if (
        not (flags.get("path") and flags["index_times"])
        or flags["fails_at"] is not None
        or isinstance(flags["keeps"], str)
    ):
        return {}
    rows = rows_of(data)
    start = rows.value[rows.time == rows.time.min()].mean()
    return {"fails_at": float(f"{flags['keeps'] * start:.6g}")}


def problem_from(flags: Mapping[str, Any]) -> tuple[Data, Model, list[Profile]]:
    data = data_from(flags)
    relations = relations_from(data, flags["stress"])
    model = model_named(flags["life"], flags["paper"], relations, options_from(flags, data, relations))
    return data, model, uses_from(flags, data, stress_columns(model))


def demonstration_from(flags: Mapping[str, Any]) -> tuple[Model, Profile, Profile]:
    """The model, the use stress and the test's. A table of those two stands in for the data."""
    stresses = []
    for flag in ("use", "test"):
        knots = _profile_from(flags, flag)
        if twice := knots.stress.keys() & flags[flag].keys():
            raise InputError(f'"{twice.pop()}" is given by both --{flag} and --{flag}-profile. Give it once.')
        stresses.append(with_stress(knots, knots.stress | flags[flag]))
        for column, _ in (*flags["stress"], *flags["shape_stress"]):
            if column not in stresses[-1].stress:
                raise InputError(f'The {flag} stress has no value for "{column}". Add --{flag} "{column}=VALUE".')
    data = stand_in_data(Plan(Group(1, stress) for stress in stresses))
    relations = relations_from(data, flags["stress"])
    return (
        model_named(flags["life"], flags["paper"], relations, options_from(flags, data, relations)),
        stresses[0],
        stresses[1],
    )


def candidates_from(
    flags: Mapping[str, Any], data: Data, lives: Iterable[Life], choices: Iterable[Iterable[Relation]], named: bool
) -> tuple[list[Model], list[str]]:
    """Each life with each choice of relations, and notes. Unless `named`, a life that cannot serve is left out."""
    models, refusals = [], {}
    if not flags["path"] and (stray := [key for key in PATH_KEYS if flags[key] not in (None, ())]):
        raise InputError(f"--{stray[0].replace('_', '-')} is for a model of degradation. Add --path, or leave it out.")
    listed = {key: (flags[key] or "none").split(",") for key in ("path", "transform", "process")}
    forms: list[Any] = list(itertools.product(*listed.values()) if flags["path"] else lives)
    for form, relations in itertools.product(forms, itertools.product(*choices)):
        options = options_from(flags, data, relations)
        try:
            if flags["path"]:
                own = {key: None if name == "none" else name.strip() for key, name in zip(listed, form, strict=True)}
                if own["process"] is None and any(name != "none" for name in listed["process"]):
                    own["origin"] = None
                model = model_named(None, None, list(relations), options | own)
            else:
                model = Model(form, relations, **{key: own for key, own in options.items() if key not in PATH_KEYS})
            batch_of(bound_to(model, data), data)
            models.append(model)
        except InputError as error:
            refusals[", ".join(each for each in form if each != "none") if flags["path"] else form.name] = error
    if refusals and (named or not models or any(model.life.name in refusals for model in models)):
        raise next(iter(refusals.values()))
    return models, [f"Left out {name}: {error}" for name, error in refusals.items()]


def _stresses_for(
    flags: Mapping[str, Any], data: Data, uses: Sequence[Profile], columns: Sequence[str]
) -> list[Quantity]:
    sought = [column for column in columns if len(columns) == 1 or column not in uses[0].stress]
    if not sought:
        raise InputError(
            "--stress-for and --thermal-index find the one stress that --use does not give. Leave one out."
        )
    others = (with_stress(use, {key: own for key, own in use.stress.items() if key != sought[0]}) for use in uses)
    tested, share = conditions_of(data).values(sought[0]), (*flags["quantiles"], 0.1)[0]
    near = None if tested.dtype == object else float(tested.min() + tested.max()) / 2
    found: list[Quantity] = []
    for at in dict.fromkeys(others):
        found += [StressFor(life, sought[0], at, p=share, near=near) for life in dict.fromkeys(flags["wanted_lives"])]
        found += [ThermalIndex(time, sought[0], at, keeps=flags["keeps"], near=near) for time in flags["index_times"]]
    return found


def quantities_from(flags: Mapping[str, Any], data: Data, uses: Sequence[Profile], model: Model) -> list[Quantity]:
    columns, age = stress_columns(model), flags["age"]
    whole = [use for use in uses if len(use.stress) == len(columns)]
    asked = flags["times"] or flags["mean_life"] or flags["next_unit"]
    if not whole and (asked or age or (flags["quantiles"] and not (flags["wanted_lives"] or flags["remaining"]))):
        missing = next(column for column in columns if not uses or column not in uses[0].stress)
        raise InputError(f'A prediction needs the use stress. Add --use "{missing}=VALUE".')
    if age and flags["wanted_lives"]:
        raise InputError("--stress-for is for new units. Use it without --age.")
    quantities: list[Quantity] = []
    for use in whole:
        quantiles = flags["quantiles"] or ([] if asked else [0.1])
        quantities += predictions(use, quantiles, flags["times"], flags["mean_life"], age)
        quantities += [MeanReading(age + time, use) for time in dict.fromkeys(flags["times"]) if flags["path"]]
        quantities += [NextLife(use, age=age)] if flags["next_unit"] else []
    quantities += _stresses_for(flags, data, uses, columns) if flags["wanted_lives"] or flags["index_times"] else []
    quantities += [RemainingLife(unit, data, p=(*flags["quantiles"], 0.1)[0]) for unit in flags["remaining"]]
    quantities += [FailuresWithin(horizon, data) for horizon in dict.fromkeys(flags["forecasts"])]
    for mode in flags["without"]:
        quantities = [each.without_mode(mode) for each in quantities]
    return quantities


def by_parameter(model: Model, data: Data, values: Mapping[str, Any]) -> dict[str, Any]:
    """Letter case need not match, where it makes no difference."""
    names = bind(model, [data]).parameters.names
    folded = {name.casefold(): name for name in names}
    return {key if key in names else folded.get(key.casefold(), key): value for key, value in values.items()}


def prepare_profiles(model: Model, data: Data, quantities: Sequence[Quantity]) -> None:
    bound = bound_to(model, data)
    bound = bound.shortcut() or bound
    wanted: list[Quantity | str] = [*bound.parameters.names, *with_each_mode(bound.traits.modes, quantities)]
    compile_profiles(
        bound, batch_of(bound, data), parameter_limits(bound, {}, {}), [target_of(bound, each) for each in wanted]
    )
