"""A model of degradation, as the user states it."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, conditions_of, known_readings, rows_of
from jaxalt.distributions.families import Exponential
from jaxalt.model.kinds.assembly import products_of
from jaxalt.model.kinds.degradation.first_passage import Crossing, Origin
from jaxalt.model.kinds.degradation.origins import origin_from_firsts, spread_of_starts
from jaxalt.model.kinds.degradation.paths import PATHS, on_scale, own_path
from jaxalt.model.kinds.degradation.readings import Degradation
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import Model, option_words, options_of, relation_words
from jaxalt.stress.exposure import Predictor
from jaxalt.stress.relations import Relation
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.names import EFFECTS, FROM_FIRST, PROCESSES, TRANSFORMS


class PathModel(Model):
    """Readings that move along a `path` of the exposure e, towards the value at which a unit `fails_at`.

    The mean, after any `transform` ("log" or "sqrt"), is start +- e^power for "power", start +- span (1 - exp(-e)) for
    "saturating", and start / (1 + e^power) for "sigmoid". Your own path is a JAX function of e and a dict of its
    positive `shapes`, which gives the distance from the start. `shapes` holds their first guesses.

    Readings are independent, with a shift for each batch named in the column `random`. Or units `vary` in their
    "scale", "start" or "span". Or they follow a "wiener", "gamma" or "inverse-gaussian" `process` from their reading
    at time 0. New units then start as those readings do, or from 0 if there are none. With a number as the `origin`,
    new units start there, and so do any that were not read at time 0. With `origin="first"`, each unit's process
    starts from its first reading, at that reading's time.
    """

    _origin_sd = 0.0
    _found_origin: Origin | None = None

    def __init__(
        self,
        path: str | Callable[[Array, Mapping[str, Array]], Array],
        relations: Iterable[Relation] = (),
        *,
        fails_at: float,
        transform: str | None = None,
        vary: Iterable[str] = (),
        process: str | None = None,
        random: str | None = None,
        origin: float | str | None = None,
        shapes: Mapping[str, float] | None = None,
        interactions: Iterable[str | Sequence[str]] = (),
        quadratic: Iterable[str] = (),
    ) -> None:
        vary = [vary] if isinstance(vary, str) else list(vary)
        choices = [("transform", transform, TRANSFORMS), ("process", process, PROCESSES)]
        choices += [
            ("path", None if callable(path) else path, tuple(PATHS)),
            *(("effect", each, EFFECTS) for each in vary),
        ]
        for kind, name, known in choices:
            if name is not None and name not in known:
                raise unknown(kind, name, known)
        self.path, self.shapes, self.transform, self.process = path, dict(shapes or {}), transform, process
        self.fails_at = require_number("The limit (--fails-at)", fails_at, 0 if transform else -np.inf)
        self.vary = tuple(each for each in EFFECTS if each in vary)
        self.origin = origin
        if origin not in (None, FROM_FIRST):
            self.origin = require_number(f'The origin, unless it is "{FROM_FIRST}",', origin)
        for wrong, words in (
            ("span" in vary and path != "saturating", "Only the saturating path has a span to vary."),
            (
                process and {*vary} - {"scale"},
                "A process starts from each unit's own reading. Only its scale can vary.",
            ),
            (random and (vary or process), "A batch's shift is for destructive tests. For units, use --vary start."),
            (shapes and not callable(path), "shapes are for a path of your own. To hold a parameter, fix it."),
            (origin is not None and not process, "An origin is for a process. Other models have a parameter, start."),
            ({*self.shapes} & {"start", "sigma"}, "A path's own shapes cannot be named start or sigma. Rename them."),
        ):
            if wrong:
                raise InputError(words)
        # The life is a stand-in: the real one follows from the path.
        super().__init__(Exponential(), relations, interactions=interactions, quadratic=quadratic, random=random)

    def __str__(self) -> str:
        scale = f" of the {self.transform}" if self.transform else ""
        parts = [
            f"{getattr(self.path, '__name__', self.path)} path{scale} to {self.fails_at:g}",
            relation_words(self.relations),
        ]
        return ", ".join(filter(None, [*parts, *path_words(self)[bool(self.transform) :]]))

    @property
    def _limit(self) -> float:
        return float(on_scale(self.transform, np.array(self.fails_at)))

    def _with_data(self, sets: Sequence[Data]) -> Model:
        if not self.process or isinstance(self.origin, float):
            return self
        if known_readings(sets[0]) is None:
            if self.origin == FROM_FIRST and self._found_origin is None and conditions_of(sets[0]).plan is not None:
                raise InputError('A plan has no first readings yet, so its origin cannot be "first". Give a value.')
            return self
        model = copy.copy(self)
        if self.origin == FROM_FIRST:
            relations = self._with_levels(list(map(conditions_of, sets))).relations
            model._found_origin = origin_from_firsts(sets, relations, self.transform, self._limit)
            return model
        if sets[0].replicates or conditions_of(sets[0]).plan is not None:
            return self
        starts = np.concatenate([rows.value[rows.time == 0] for rows in map(rows_of, sets)])
        if not len(starts):
            return self
        model.origin = float(starts.mean())
        return with_origin_sd(model, spread_of_starts(on_scale(self.transform, starts), self._limit))

    def _origin(self) -> Origin:
        if self._found_origin is not None:
            return self._found_origin
        if not isinstance(self.origin, float):
            return Origin(assumed=self.origin is None)
        if (self.transform == "log" and self.origin <= 0) or (self.transform == "sqrt" and self.origin < 0):
            raise InputError(
                f"The readings start at {self.origin:g}, which has no {self.transform}. Fit without --transform."
            )
        return Origin(float(on_scale(self.transform, np.array(self.origin))), self._origin_sd)

    def _assembled(self) -> UnitModel:
        options, path = options_of(self), own_path(self.path, self.shapes) if callable(self.path) else PATHS[self.path]
        pairs = [*options.get("interactions", ()), *((name, name) for name in options.get("quadratic", ()))]
        batch = options.get("random")
        vary = ("start",) if batch else self.vary
        life = Crossing(path, self._limit, self.process, vary, bool(batch), self._origin())
        predictors = (Predictor(self.relations, products_of(self.relations, pairs)), Predictor(()))
        return Degradation(life, *predictors, self.transform, batch or "unit")


def with_origin_sd(model: PathModel, sd: float) -> PathModel:
    """With new units that start at different values, on the transformed scale."""
    if sd:
        model = copy.copy(model)
        model._origin_sd = sd
    return model


def origin_sd_of(model: Model) -> float:
    return model._origin_sd if isinstance(model, PathModel) else 0.0


def path_words(model: PathModel) -> list[str]:
    parts = [
        model.transform,
        model.process and f"{model.process} process",
        model.vary and f"units vary in {listed(model.vary)}",
    ]
    return [*(str(part) for part in parts if part), *option_words(model)]


def path_settings(model: PathModel) -> dict[str, Any]:
    """The keyword arguments that it has beyond those of a Model."""
    return {
        "fails_at": model.fails_at,
        "transform": model.transform,
        "process": model.process,
        "origin": model.origin,
        "vary": list(model.vary),
        "shapes": model.shapes,
    }
