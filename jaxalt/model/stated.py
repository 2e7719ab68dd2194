"""From the options that state a model, in a command or a plan file, to the model."""

from collections.abc import Sequence
from pathlib import Path

from jaxalt.model.catalogue import life_named, model_named
from jaxalt.model.model import Model
from jaxalt.options.declaring import arguments_of
from jaxalt.options.models import ModelSpec
from jaxalt.stress.relations import Relation


def stated_model(
    spec: ModelSpec, relations: Sequence[Relation], shape_relations: Sequence[Relation], folder: Path = Path()
) -> Model:
    """The caller settles the relations, since it knows the columns. A user's own file is looked for from `folder`."""
    arguments = arguments_of(spec, without=("life", "model", "stress"))
    arguments["shape_relations"] = list(shape_relations)
    arguments["mode_models"] = {mode: life_named(life, folder) for mode, life in spec.mode_life.items()}
    return model_named(spec.life, spec.model, list(relations), arguments, folder)
