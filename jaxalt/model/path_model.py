"""A model of degradation, as the user states it."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, conditions_of, known_readings, rows_of
from jaxalt.distributions.families import Exponential
from jaxalt.model.kinds.assembly import products_of
from jaxalt.model.kinds.degradation.changes import RELATIVE, Change, as_change, changes_from_start
from jaxalt.model.kinds.degradation.first_passage import Crossing, Origin
from jaxalt.model.kinds.degradation.origins import origin_from_firsts, spread_of_starts
from jaxalt.model.kinds.degradation.paths import LOG_RATIO, PATHS, PERCENT, off_scale, on_scale, own_path
from jaxalt.model.kinds.degradation.readings import Degradation
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import Model, as_names, option_words, options_of, product_pairs, relation_words
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.exposure import Predictor
from jaxalt.stress.relations import Relation
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.names import EFFECTS, FROM_FIRST, PROCESSES, TRANSFORMS
from jaxalt.support.notices import Blank, notice


def _require_known(kind: str, name: str | None, known: Sequence[str]) -> None:
    if name is not None and name not in known:
        raise unknown(kind, name, known)


def _require_one_limit(fails_at: object, fails_after: object) -> None:
    at = cure("fails_at", VALUE)
    after = cure("fails_after", Blank("CHANGE"))
    if fails_at is None and fails_after is None:
        template = (
            "A path needs the reading at which a unit counts as failed. Add {fails_at}, or for a change from each "
            "unit's start, {fails_after}."
        )
        raise InputError(notice("no-limit", template, fails_at=at, fails_after=after))
    if fails_at is not None and fails_after is not None:
        template = "Give {fails_at} or {fails_after}, but not both."
        raise InputError(notice("two-limits", template, fails_at=at, fails_after=after))


class PathModel(Model):
    """Readings that move along a path of the exposure e, towards the value at which a unit fails.

    Readings are independent, unless units `vary` or follow a `process`.

    Args:
        path: The mean after any transform. It is start +- e^power for "power", start +- span (1 - exp(-e)) for
            "saturating", start / (1 + e^power) for "sigmoid", and start (1 + (order - 1) e)^(1 / (1 - order)) for
            "kinetic". Your own path is a JAX function of e and a dict of its shapes, which gives the distance from the
            start.
        relations: How each stress acts on the speed along the path.
        fails_at: The reading at which a unit counts as failed.
        fails_after: Instead, the change from a unit's own reading at time 0 at which it fails, such as "+5%", "-20%" or
            2.5. The model is then of the changes after time 0, and has no parameter `start`.
        transform: "log" or "sqrt", to model that function of the readings.
        vary: What differs from unit to unit: any of "scale", "start" and "span".
        process: "wiener", "gamma" or "inverse-gaussian". Each unit follows it from its reading at time 0. New units
            then start as those readings do, or from 0 if there are none.
        random: For independent readings, the column that names the batches. Each batch has a shift.
        origin: For a process. With a number, new units start there, and so do any that were not read at time 0. With
            "first", each unit's process starts from its first reading, at that reading's time.
        shapes: The positive parameters of your own path, with a first guess at each.
        interactions: As in Model.
        quadratic: As in Model.

    >>> import jaxalt as alt
    >>> print(alt.PathModel("power", [alt.Arrhenius("temp_c")], fails_at=5))
    power path to 5, arrhenius in temp_c
    """

    _change: Change | None = None
    _origin_sd = 0.0
    _found_origin: Origin | None = None

    def __init__(
        self,
        path: str | Callable[[Array, Mapping[str, Array]], Array],
        relations: Iterable[Relation] = (),
        *,
        fails_at: float | None = None,
        fails_after: str | float | None = None,
        transform: str | None = None,
        vary: Iterable[str] = (),
        process: str | None = None,
        random: str | None = None,
        origin: float | str | None = None,
        shapes: Mapping[str, float] | None = None,
        interactions: Iterable[str | Sequence[str]] = (),
        quadratic: Iterable[str] = (),
    ) -> None:
        effects = as_names(vary)
        _require_known("transform", transform, TRANSFORMS)
        _require_known("process", process, PROCESSES)
        if not callable(path):
            _require_known("path", path, tuple(PATHS))
        for effect in effects:
            _require_known("effect", effect, EFFECTS)
        self.path = path
        self.shapes = dict(shapes or {})
        self.transform = transform
        self.process = process
        _require_one_limit(fails_at, fails_after)
        if fails_after is None:
            lowest_limit = 0 if transform else -np.inf
            self.fails_at = require_number(f"The limit ({cure('fails_at')})", fails_at, lowest_limit)
        else:
            self._change = as_change(fails_after)
            self.fails_at = self._change.amount
        self.vary = tuple(effect for effect in EFFECTS if effect in effects)
        self.origin = origin
        if origin not in (None, FROM_FIRST):
            self.origin = require_number(f'The origin, unless it is "{FROM_FIRST}",', origin)
        self._check_combination(effects, random)
        if self._change is not None:
            self._check_change(self._change)
        # The life is a stand-in: the real one follows from the path.
        super().__init__(Exponential(), relations, interactions=interactions, quadratic=quadratic, random=random)

    def _check_combination(self, effects: Sequence[str], random: str | None) -> None:
        if "span" in effects and self.path != "saturating":
            raise InputError("Only the saturating path has a span to vary.")
        if self.process and set(effects) - {"scale"}:
            raise InputError("A process starts from each unit's own reading. Only its scale can vary.")
        if random and (effects or self.process):
            raise InputError(
                notice(
                    "batch-of-units",
                    "A batch's shift is for destructive tests. For units, use {start}.",
                    start=cure("vary", "start"),
                )
            )
        if self.shapes and not callable(self.path):
            raise InputError("shapes are for a path of your own. To hold a parameter, fix it.")
        if self.origin is not None and not self.process:
            raise InputError("An origin is for a process. Other models have a parameter, start.")
        if "start" in self.shapes or "sigma" in self.shapes:
            raise InputError("A path's own shapes cannot be named start or sigma. Rename them.")

    def _check_change(self, change: Change) -> None:
        falls_by_shares = not callable(self.path) and PATHS[self.path].size == "start"
        if self.origin is not None:
            raise InputError("Changes start from 0, so they take no origin. Leave it out.")
        if change.kind == RELATIVE and change.amount <= -PERCENT and (self.transform or falls_by_shares):
            raise InputError(f"This path never falls by {-change.amount:g}%. Give a smaller change.")
        if falls_by_shares and (change.kind != RELATIVE or self.transform):
            raise InputError(
                f"A {self.path} path loses a share of its start. Give the change in percent, as in -20%, and no "
                "transform."
            )
        if self.transform and (self.transform != "log" or change.kind != RELATIVE):
            raise InputError(
                "A change may be below 0, so its only transform is the log, for a limit in percent. That is of the "
                "ratio to the start."
            )

    def __str__(self) -> str:
        name = getattr(self.path, "__name__", self.path)
        scale = f" of the {self.transform}" if self.transform else ""
        limit = f"{self.fails_at:g}" if self._change is None else f"a change of {self._change}"
        parts = [f"{name} path{scale} to {limit}", relation_words(self.relations), *_variation_words(self)]
        return ", ".join(filter(None, parts))

    @property
    def _scale(self) -> str | None:
        """The transform of the values that are fitted."""
        return LOG_RATIO if self.transform and self._change else self.transform

    @property
    def _limit(self) -> float:
        return float(on_scale(self._scale, np.array(self.fails_at)))

    def _observed(self, data: Data) -> Data:
        data = super()._observed(data)
        return data if self._change is None else changes_from_start(data, self._change.kind, self._columns())

    def _with_data(self, sets: Sequence[Data]) -> Model:
        """This model, with the origin of its process taken from the data where none was given."""
        if not self.process or self._change or isinstance(self.origin, float):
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
        scaled = on_scale(self.transform, starts)
        # Starts that the transform does not take are refused by row, or as the origin.
        differ = np.isfinite(scaled).all() and np.ptp(starts) > 0
        model.origin = float(off_scale(self.transform, scaled.mean()) if differ else starts.mean())
        return with_origin_sd(model, spread_of_starts(scaled, self._limit))

    def _origin(self) -> Origin:
        if self._change is not None:
            return Origin(changes=self._change.kind)
        if self._found_origin is not None:
            return self._found_origin
        if not isinstance(self.origin, float):
            return Origin(assumed=self.origin is None)
        if (self.transform == "log" and self.origin <= 0) or (self.transform == "sqrt" and self.origin < 0):
            raise InputError(
                notice(
                    "outside-transform",
                    "The readings start at {origin:g}, which has no {function}. Fit without {transform}.",
                    origin=self.origin,
                    function=self.transform,
                    transform=without("transform"),
                )
            )
        return Origin(float(on_scale(self.transform, np.array(self.origin))), self._origin_sd)

    def _assembled(self) -> UnitModel:
        path = own_path(self.path, self.shapes) if callable(self.path) else PATHS[self.path]
        batch_column = options_of(self).get("random")
        vary = ("start",) if batch_column else self.vary
        life = Crossing(path, self._limit, self.process, vary, bool(batch_column), self._origin())
        scale_terms = Predictor(self.relations, products_of(self.relations, product_pairs(self)))
        shape_terms = Predictor(())
        return Degradation(life, scale_terms, shape_terms, self._scale, batch_column or "unit")


def with_stored_origin(model: Model, origin: float | str | None, sd: float) -> Model:
    """An origin that came from the data stays as a saved fit found it, since releases differ in how they find it."""
    if not isinstance(model, PathModel):
        return model
    if model.origin is None and isinstance(origin, float):
        model = copy.copy(model)
        model.origin = origin
    return with_origin_sd(model, sd)


def with_origin_sd(model: PathModel, sd: float) -> PathModel:
    """With new units that start at different values, on the transformed scale."""
    if sd:
        model = copy.copy(model)
        model._origin_sd = sd
    return model


def origin_sd_of(model: Model) -> float:
    return model._origin_sd if isinstance(model, PathModel) else 0.0


def _variation_words(model: PathModel) -> list[str]:
    words = []
    if model.process:
        words.append(f"{model.process} process")
    if model.vary:
        words.append(f"units vary in {listed(model.vary)}")
    return words + option_words(model)


def path_words(model: PathModel) -> list[str]:
    """A phrase for each option that is in use."""
    if model.transform:
        return [str(model.transform), *_variation_words(model)]
    return _variation_words(model)


def path_settings(model: PathModel) -> dict[str, Any]:
    """The keyword arguments that it has beyond those of a Model."""
    limit = {"fails_at": model.fails_at} if model._change is None else {"fails_after": str(model._change)}
    return limit | {
        "transform": model.transform,
        "process": model.process,
        "origin": model.origin,
        "vary": list(model.vary),
        "shapes": model.shapes,
    }
