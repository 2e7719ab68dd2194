"""The models that could serve, ranked, each with the changes that choose it."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from jaxalt.analysis.compare import run_compare
from jaxalt.app.jobs import Action, Change
from jaxalt.app.settings import Settings
from jaxalt.dataset.rows import Data
from jaxalt.fitting.summary.results import body_of
from jaxalt.model.model import Model
from jaxalt.model.path_model import PathModel
from jaxalt.options.parsing import Typed, record_from
from jaxalt.options.requests import USUAL_LIVES, CompareRequest
from jaxalt.support.display import Block, Table

# The ranking has the life at use and nothing else, by the usual method, so that it is quick and fits the page.
_LEFT_OUT = ("life", "interval", "resamples", "seed", "times", "mean_life", "next_unit", "derive", "forecast")
_USUAL_PATHS = ("power", "saturating")
_USUAL_TRANSFORMS = ("none", "log")
_KNOWN = ("fix", "bound", "prior")


class Row(NamedTuple):
    cells: list[str]
    action: Mapping[str, object]
    is_chosen: bool


class Ranking(NamedTuple):
    """The first `labels` columns hold words."""

    header: list[str]
    rows: list[Row]
    labels: int
    notes: list[Block]


def _alternatives(settings: Settings) -> Typed:
    def with_the_chosen(option: str, usual: tuple[str, ...]) -> list[str]:
        return [",".join(dict.fromkeys([*usual, *settings.typed.get(option, ())]))]

    if "path" in settings.typed:
        return {
            "path": with_the_chosen("path", _USUAL_PATHS),
            "transform": with_the_chosen("transform", _USUAL_TRANSFORMS),
        }
    # Unless they are named, a usual life that cannot serve is left out with a note.
    return {} if settings.first("life") in USUAL_LIVES else {"lives": with_the_chosen("life", USUAL_LIVES)}


def _choice_of(model: Model, settings: Settings) -> dict[str, str | None]:
    if "path" in settings.typed:
        path_model = cast("PathModel", model)
        return {"path": str(path_model.path), "transform": path_model.transform}
    return {"life": model.life.name, "model": None}


def ranking_for(settings: Settings, data: Data) -> Ranking:
    typed = {name: entries for name, entries in settings.typed.items() if name not in _LEFT_OUT}
    outcome = run_compare(record_from(CompareRequest, {**typed, **_alternatives(settings)}))
    blocks = body_of(outcome.summary)
    table = next(block for block in blocks if isinstance(block, Table))
    header, *cells = table.cells()
    models = {str(model): model for model in outcome.result}

    rows = []
    for row, entry in zip(cells, outcome.summary.to_dict()["models"], strict=True):
        choice = _choice_of(models[entry["model"]], settings)
        action = Action(changes=[Change(option=option, value=value) for option, value in choice.items()])
        is_chosen = all(settings.first(option) == (value or "") for option, value in choice.items())
        rows.append(Row(row, action.model_dump(exclude_defaults=True), is_chosen))

    notes = [block for block in blocks if block is not table]
    if "path" in settings.typed:
        header[:2] = ["path", "relation and form"]
    notes += [note for note in outcome.notes if note not in data.notes]
    if any(option in settings.typed for option in _KNOWN):
        notes.append("The ranking is from the data alone, without the known values and the priors.")
    return Ranking(header, rows, table.labels, notes)
