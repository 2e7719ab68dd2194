"""The file that the settings name, as far as it can be understood."""

from dataclasses import dataclass
from pathlib import Path

from jaxalt.analysis.overview import Overview, overview_of, read_overview
from jaxalt.app.settings import Settings
from jaxalt.data.previews import Preview, preview
from jaxalt.data.reading import roles_in
from jaxalt.data.vocabulary import READING_ROLES
from jaxalt.fitting.fits import Fit, load
from jaxalt.options.data import DataSpec
from jaxalt.options.parsing import record_from
from jaxalt.support.errors import InputError


@dataclass
class Opened:
    """It has either an `overview` or a `refusal`. `roles` are those that a column can be given."""

    preview: Preview | None = None
    roles: tuple[str, ...] = ()
    overview: Overview | None = None
    saved: Fit | None = None
    refusal: InputError | None = None


def is_saved_fit(settings: Settings) -> bool:
    return Path(settings.first("source")).suffix.casefold() == ".json"


def _roles(spec: DataSpec, overview: Overview | None) -> tuple[str, ...]:
    if spec.layout or spec.as_of:
        return tuple(roles_in(spec.layout, spec.as_of))
    if overview and overview.has_readings:
        return tuple(READING_ROLES)
    # To name a column of values is to say that they are readings.
    return (*roles_in(None, None), "value")


def open_file(settings: Settings) -> Opened:
    opened = Opened()
    spec = None
    try:
        if is_saved_fit(settings):
            opened.saved = load(settings.first("source"))
            opened.overview = overview_of(opened.saved.data)
        else:
            spec = record_from(DataSpec, settings.typed)
            opened.preview = preview(spec)
            opened.overview = read_overview(spec, settings.typed.get("repeat", ()))
    except InputError as error:
        opened.refusal = error
    if spec and opened.preview:
        opened.roles = _roles(spec, opened.overview)
    return opened
