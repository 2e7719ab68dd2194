"""The size of a demonstration test."""

from collections.abc import Mapping
from functools import partial

import jaxalt
from jaxalt.analysis.models import model_for, relations_for
from jaxalt.analysis.stresses import TableSettings, profile_in, varying_use
from jaxalt.analysis.writing import require_image_name, require_writable
from jaxalt.data.temperatures import in_units
from jaxalt.model.model import Model, temperature_units_of
from jaxalt.options.cures import VALUE, cure
from jaxalt.options.requests import DemonstrateRequest
from jaxalt.planning.demonstration import Demonstration, demonstrate
from jaxalt.simulation.plans import Group, Plan, stand_in_data
from jaxalt.stress.profiles import Mission, Profile, as_cycle, with_stress
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice
from jaxalt.support.progress import Progress


def _columns(request: DemonstrateRequest) -> list[str]:
    columns = [column for column, _ in (*request.model.stress, *request.model.shape_stress)]
    return [*columns, request.model.size] if request.model.size else columns


def _stress(request: DemonstrateRequest, which: str, profile: Profile, constant: Mapping[str, float | str]) -> Profile:
    if twice := profile.stress.keys() & constant.keys():
        constant_option = cure(which)
        profile_option = cure("mission" if isinstance(profile, Mission) else f"{which}_profile")
        raise InputError(f'"{twice.pop()}" is given by both {constant_option} and {profile_option}. Give it once.')
    stress = with_stress(profile, {**profile.stress, **constant})
    for column in _columns(request):
        if column not in stress.stress:
            template = 'The {which} stress has no value for "{column}". Add {value}.'
            value = cure(which, VALUE, key=column)
            raise InputError(notice("missing-stress", template, which=which, column=column, value=value))
    return stress


def _model(request: DemonstrateRequest, in_use: Profile, on_test: Profile) -> Model:
    use = _stress(request, "use", in_use, request.use)
    test = _stress(request, "test", on_test, request.test)
    # A table of those two stresses stands in for the data.
    data = stand_in_data(Plan([Group(1, as_cycle(use)), Group(1, test)]))
    return model_for(data, request.model, relations_for(data, request.model.stress))


def run_demonstrate(request: DemonstrateRequest, progress: Progress) -> Demonstration:
    require_writable([request.plot], [*request.profiles.files, request.test_profile])
    require_image_name(request.plot)
    settings = TableSettings(time_unit=request.time_unit or "")
    in_use = varying_use(request.profiles, lambda name: name in _columns(request), settings)
    on_test = profile_in(request.test_profile, "test", request.profiles.repeat, settings)
    model = _model(request, in_use.profile, on_test.profile)
    in_use, on_test = (in_units(read, temperature_units_of(model).get) for read in (in_use, on_test))
    for note in (*in_use.notes, *on_test.notes):
        progress.say(note)
    use = _stress(request, "use", in_use.profile, request.use)
    test = _stress(request, "test", on_test.profile, request.test)

    result = demonstrate(
        model,
        request.constraints.fix,
        use=use,
        test=test,
        time=request.time,
        reliability=request.reliability,
        level=request.level,
        failures=request.failures,
        test_time=request.test_time,
        units=request.units,
    )
    if request.plot:
        from jaxalt.report.pages import write_figure

        write_figure([partial(jaxalt.plot_demonstration, result)], request.plot)
    return result
