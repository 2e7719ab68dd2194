"""A ranking of every model that a request lists."""

import itertools
from dataclasses import replace

from jaxalt.analysis.idle import idle_options
from jaxalt.analysis.models import model_for, relation_for, with_limit_for_index
from jaxalt.analysis.outcomes import Outcome
from jaxalt.analysis.problems import asked_of, data_for
from jaxalt.checks.ranking import compare
from jaxalt.dataset.rows import Data
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.fitting.summary.results import with_warnings
from jaxalt.model.catalogue import life_named
from jaxalt.model.model import Model, observed
from jaxalt.options.declaring import arguments_of
from jaxalt.options.models import ModelSpec
from jaxalt.options.requests import USUAL_LIVES, CompareRequest
from jaxalt.stress.relations import Relation
from jaxalt.support.errors import InputError
from jaxalt.support.names import LIFE_NAMES


def _choices(listing: str | None) -> list[str | None]:
    names = [name.strip() for name in (listing or "none").split(",")]
    return [None if name == "none" else name for name in names]


def _path_forms(spec: ModelSpec) -> dict[str, ModelSpec]:
    forms = {}
    processes = _choices(spec.process)
    for path, transform, process in itertools.product(_choices(spec.path), _choices(spec.transform), processes):
        # An origin is for the processes among them.
        origin = None if process is None and any(processes) else spec.origin
        label = ", ".join(filter(None, [path, transform, process]))
        forms[label] = replace(spec, path=path, transform=transform, process=process, origin=origin)
    return forms


def _life_forms(spec: ModelSpec, names: list[str]) -> dict[str, ModelSpec]:
    chosen = LIFE_NAMES if "all" in names else names or USUAL_LIVES
    by_life = {life_named(name): name for name in chosen}
    labels = [life.name for life in by_life]
    # Lives from two of the user's files may have one name.
    return {
        life.name if labels.count(life.name) == 1 else name: replace(spec, life=name) for life, name in by_life.items()
    }


def _relation_sets(spec: ModelSpec, data: Data) -> list[tuple[Relation, ...]]:
    """Several relations for one column are alternatives."""
    choices: dict[str, list[Relation]] = {}
    for column, listing in spec.stress:
        choices.setdefault(column, [])
        choices[column] += [relation_for(data, column, spelling) for spelling in listing.split(",")]
    return list(itertools.product(*map(dict.fromkeys, choices.values())))


def _candidates(request: CompareRequest, data: Data) -> tuple[list[Model], list[str]]:
    """The models, and a note for each form that cannot serve. One that the user named must."""
    spec = with_limit_for_index(request.model, request.questions, data)
    names = [name for listing in request.lives for name in listing.split(",")]
    forms = _path_forms(spec) if spec.path else _life_forms(spec, names)
    models = []
    served = set()
    refusals = {}
    for (label, form), relations in itertools.product(forms.items(), _relation_sets(spec, data)):
        try:
            model = model_for(data, form, relations)
            taken = observed(model, data)
            batch_of(bound_to(model, taken), taken)
        except InputError as error:
            refusals[label] = error
        else:
            models.append(model)
            served.add(label)

    were_named = bool(names) and "all" not in names
    a_relation_failed = not spec.path and served & refusals.keys()
    if refusals and (were_named or a_relation_failed or not models):
        raise next(iter(refusals.values()))
    return models, [f"Left out {label}: {error}" for label, error in refusals.items()]


def run_compare(request: CompareRequest) -> Outcome[list[Model]]:
    data = data_for(request)
    models, left_out = _candidates(request, data)
    taken, _, quantities = asked_of(models[0], data, request)
    settings = arguments_of(request.intervals, without=["plan", "scale", "information"])
    ranking = with_warnings(compare(models, data, quantities, **settings), idle_options(request))
    best = ranking.to_dict()["models"][0]
    return Outcome(models, ranking, best["log_likelihood"] is not None, (*left_out, *taken.notes))
