"""A model as the user states it, and the way from that to the kinds that compute it."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxalt.dataset.rows import Conditions, Data, conditions_of
from jaxalt.distributions.base import Life
from jaxalt.distributions.copulas import as_copula
from jaxalt.model.contract import BoundModel
from jaxalt.model.kinds.assembly import batched, competing, mixed, regression_for, wrapped
from jaxalt.model.kinds.extensions.reparametrised import Reparametrised
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.labels import failure_labels, modes_named, rows_for
from jaxalt.model.life_distribution import Distribution
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.stress.histories import as_run
from jaxalt.stress.profiles import Stress
from jaxalt.stress.relations import Categorical, Relation, Relations, level_name
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.names import ACTS_ON
from jaxalt.support.record import Record

NO_OPTIONS: dict[str, Any] = {
    "interactions": (),
    "quadratic": (),
    "shape_relations": (),
    "acts_on": "time",
    "defective": False,
    "threshold": False,
    "modes": False,
    "mode_models": {},
    "copula": None,
    "mixture": False,
    "random": None,
}
# The options that belong to the system, and not to each mode.
_OF_THE_SYSTEM = ("modes", "mode_models", "copula", "random")


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxalt's pure functions need 64-bit floats. "
            'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


def _relations(given: Iterable[Relation] | Relation) -> tuple[Relation, ...]:
    relations = (given,) if isinstance(given, Relation) else tuple(given)
    for relation in relations:
        if not isinstance(relation, Relation):
            raise InputError(f'A model\'s relations must be such as Arrhenius("temp_c"), not {relation!r}.')
    return relations


def _pair(interaction: str | Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(interaction, str):
        pair = tuple(interaction)
    else:
        # A relation's own name may have a colon.
        known = [(a, b) for a in names for b in names if f"{a}:{b}" == interaction]
        pair = known[0] if known else tuple(part.strip() for part in interaction.split(":"))
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f'An interaction is of two different stresses, as in "temp_c:voltage", not {interaction!r}.')
    return pair


def _mode_names(modes: bool | Iterable[str], own: Mapping[str, object]) -> bool | tuple[str, ...]:
    if wrong := [each for each in own.values() if not isinstance(each, Life | Model)]:
        raise InputError(f"A mode's own model is a distribution such as Weibull(), or a Model, not {wrong[0]!r}.")
    if isinstance(modes, bool):
        return modes or bool(own)
    names = (modes,) if isinstance(modes, str) else tuple(map(level_name, modes))
    if len({name.casefold() for name in names}) < len(names) or any("|" in name or not name for name in names):
        raise InputError(f'Each mode needs a name of its own, without "|". These are: {listed(names)}.')
    if strange := [name for name in own if name not in names]:
        raise unknown("mode", strange[0], names)
    return names or False


class Model(Record):
    """log scale = intercept + the sum of the relations, and F(t) = life's F0 at the exposure up to t.

    `interactions`, such as "temp_c:voltage", add products of terms, and `quadratic` names stresses whose term is also
    squared. `shape_relations` add their terms to the log of the first shape. With `acts_on="hazard"`, stress multiplies
    the hazard in place of the speed of ageing. If `defective`, only a share of the units can fail. With a `threshold`,
    ageing starts at a time that is estimated too.

    With `modes`, each failure mode has its own copy of all that: give their names, or True to take them from the data's
    `mode` column. `mode_models` gives some another Life or Model, and a `copula` such as ("clayton", 2.0) makes them
    dependent. A `mixture` has two populations. `random` names a column of batches, which differ in scale.

    >>> Model(Weibull(), [Arrhenius("temp_c")]).parameter_names
    ('intercept', 'temp_c', 'shape')
    """

    def __init__(
        self,
        life: Life,
        relations: Iterable[Relation] = (),
        *,
        interactions: Iterable[str | Sequence[str]] = (),
        quadratic: Iterable[str] = (),
        shape_relations: Iterable[Relation] = (),
        acts_on: str = "time",
        defective: bool = False,
        threshold: bool = False,
        modes: bool | Iterable[str] = False,
        mode_models: "Mapping[str, Life | Model] | None" = None,
        copula: tuple[str, float] | None = None,
        mixture: bool = False,
        random: str | None = None,
    ) -> None:
        if not isinstance(life, Life):
            raise InputError(f"A model's life must be a distribution such as Weibull(), not {life!r}.")
        if acts_on not in ACTS_ON:
            raise unknown("thing for stress to act on", acts_on, ACTS_ON)
        self.life, self.relations = life, _relations(relations)
        stresses = [relation.name for relation in self.relations]
        options: dict[str, Any] = {
            "interactions": tuple(
                _pair(each, stresses) for each in ([interactions] if isinstance(interactions, str) else interactions)
            ),
            "quadratic": (quadratic,) if isinstance(quadratic, str) else tuple(quadratic),
            "shape_relations": _relations(shape_relations),
            "acts_on": acts_on,
            "defective": bool(defective),
            "threshold": bool(threshold),
            "modes": _mode_names(modes, mode_models or {}),
            "mode_models": dict(mode_models or {}),
            "copula": as_copula(copula),
            "mixture": bool(mixture),
            "random": random or None,
        }
        if copula is not None and not options["modes"]:
            raise InputError("A copula joins failure modes. Give modes too.")
        # Kept apart, since a user's subclass may have attributes of these names.
        self._options = {key: value for key, value in options.items() if value != NO_OPTIONS[key]}
        self._check_names()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _check_names(self) -> None:
        names = self.parameter_names
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f'Two parameters are named "{twice[0]}". Rename the column, or give its relation a name.')
        if len(names) > limits.PARAMETERS:
            raise InputError(
                f"The model has {len(names)} parameters; the limit is {limits.PARAMETERS}. Merge some categories."
            )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._assembled().parameters.names

    def log_likelihood(self, parameters: Mapping[str, ArrayLike] | Array, data: Data) -> Array:
        """The log-likelihood: a pure function, for use under `jit`, `grad`, `hessian` and `vmap`.

        `parameters` maps names to scalars, or is a vector in the order of `parameter_names`. It needs JAX's
        64-bit mode.
        """
        require_x64()
        if data.replicates is not None:
            return jax.vmap(self.log_likelihood, in_axes=(None, 0))(parameters, data)
        model = bind(self, [data])
        rows = rows_for(model, data)
        sample = model.prepare(rows, as_run(rows_schedule(model, conditions_of(data)), rows.change))
        return model.log_likelihood(model.parameters.traced_free(parameters), sample)

    def distribution(self, parameters: Mapping[str, ArrayLike] | Array, at: Stress | None = None) -> Distribution:
        """The law of life under a stress: `cdf`, `survival`, `density`, `hazard` and `quantile`. They are pure
        functions, which need JAX's 64-bit mode."""
        require_x64()
        model = bind(self)
        return Distribution(model, model.parameters.traced_free(parameters), use_schedule(model, at))

    def __repr__(self) -> str:
        settings = {key: value for key, value in vars(self).items() if not key.startswith("_")} | options_of(self)
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"

    def __str__(self) -> str:
        parts = [f"{self.life.name} life", relation_words(self.relations), *option_words(self)]
        return ", ".join(filter(None, parts))

    def _columns(self) -> list[str]:
        own = [each.column for each in (*self.relations, *options_of(self).get("shape_relations", ()))]
        others = (each for each in options_of(self).get("mode_models", {}).values() if isinstance(each, Model))
        return list(dict.fromkeys([*own, *(column for each in others for column in each._columns())]))

    def _with_levels(self, conditions: Sequence[Conditions]) -> "Model":
        """This model, with the levels of its categories taken from the data where none were given."""

        def settled(relation: Relation) -> Relation:
            if not isinstance(relation, Categorical) or relation.levels:
                return relation
            found = {value for each in conditions for value in np.unique(each.values(relation.column)).tolist()}
            ordered = sorted(found, key=lambda value: (isinstance(value, str), value))
            levels = [name for name in dict.fromkeys(map(level_name, ordered)) if name not in ("", "nan")]
            return Categorical(relation.column, levels, name=relation.name)

        model = copy.copy(self)
        model.relations = tuple(map(settled, self.relations))
        if changing := options_of(self).get("shape_relations"):
            model._options = self._options | {"shape_relations": tuple(map(settled, changing))}
        if own := options_of(self).get("mode_models"):
            settled_models = {k: v._with_levels(conditions) if isinstance(v, Model) else v for k, v in own.items()}
            model._options = model._options | {"mode_models": settled_models}
        if model == self:
            return self
        model._check_names()
        return model

    def _with_data(self, sets: Sequence[Data]) -> "Model":
        """This model, with any modes named, and marked if the data never name one of them alone."""
        if not options_of(self).get("modes"):
            return self
        labels = list(dict.fromkeys(label for data in sets for label in failure_labels(data)))
        own, names = self._options.get("mode_models", {}), self._options["modes"]
        if names is True:
            drawn = [conditions_of(data).modes for data in sets]
            names = tuple(drawn[0] or modes_named(labels, list(own)) or own)
            if not names or (len(names) < 2 and not any(labels)):
                raise InputError(
                    f'{conditions_of(sets[0]).source}: has no column "mode" that names the failures\' modes. Add one. '
                    "For modes that nobody told apart, name each: --mode-life early=weibull --mode-life late=weibull."
                )
            if len(names) > limits.MODES:
                raise InputError(f"The data have {len(names)} modes; the limit is {limits.MODES}. Merge the rare ones.")
        model = copy.copy(self)
        model._options = self._options | {"modes": _mode_names(names, own)}
        alone = {label[0].casefold() for label in labels if len(label) == 1}
        possible = {name.casefold() for label in labels if len(label) != 1 for name in label or names}
        vars(model).pop("_hidden", None)
        if possible - alone and names[1:]:
            vars(model)["_hidden"] = True
        model._check_names()
        return self if model == self else model

    def _assembled(self) -> UnitModel:
        options = NO_OPTIONS | options_of(self)
        if isinstance(options["modes"], tuple):
            parts = {name: mode_model(self, name)._assembled() for name in options["modes"]}
            model = competing(parts, options["copula"], vars(self).get("_hidden", False))
        else:
            model = self._population(options)
            model = mixed(model) if options["mixture"] else model
        return batched(model, options["random"]) if options["random"] else model

    def _population(self, options: Mapping[str, Any]) -> UnitModel:
        products = [*options["interactions"], *((name, name) for name in options["quadratic"])]
        model = regression_for(self.life, self.relations, products, options["shape_relations"], options["acts_on"])
        return wrapped(model, options["threshold"], options["defective"])


jax.tree_util.register_static(Model)


def options_of(model: Model) -> dict[str, Any]:
    """The keyword arguments that it was made with, other than the usual ones."""
    return vars(model).get("_options", {})


def mode_model(model: Model, name: str) -> Model:
    """One mode on its own."""
    own = options_of(model).get("mode_models", {}).get(name, model.life)
    kept = {key: value for key, value in options_of(model).items() if key not in _OF_THE_SYSTEM}
    return own if isinstance(own, Model) else Model(own, model.relations, **kept)


def relation_words(relations: Relations) -> str:
    return " and ".join(f"{relation.kind} in {relation.column}" for relation in relations)


def option_words(model: Model) -> list[str]:
    options = NO_OPTIONS | options_of(model)
    products = [*map(":".join, options["interactions"]), *(f"{name}^2" for name in options["quadratic"])]
    changing, names = options["shape_relations"], options["modes"] if isinstance(options["modes"], tuple) else ()

    def mode_words(name: str) -> str:
        own = options["mode_models"].get(name)
        return name if own is None else f"{name} ({own.name if isinstance(own, Life) else own})"

    parts = [
        products and f"with {' and '.join(products)}",
        changing and f"{next(iter(model.life.shapes))} {relation_words(changing)}",
        options["acts_on"] == "hazard" and "proportional hazards",
        options["threshold"] and "a threshold",
        options["defective"] and "a defective share",
        options["mixture"] and "two populations",
        options["modes"] and f"modes {listed(map(mode_words, names))}".rstrip(),
        options["copula"] and "a {} copula of strength {:g}".format(*options["copula"]),
        options["random"] and f"random batches by {options['random']}",
    ]
    return [str(part) for part in parts if part]


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model first, such as Model(Weibull()), not {type(model).__name__}.")


def bind(model: Model, sets: Iterable[Data] = ()) -> BoundModel:
    """The model as the rest of jaxalt knows it, with whatever it takes from these data."""
    require_model(model)
    if known := list(sets):
        model = model._with_data(known)._with_levels(list(map(conditions_of, known)))
    elif options_of(model).get("modes") is True:
        raise InputError('Without data, the modes need their names, as in modes=["bond", "oxide"].')
    bound = model._assembled().sized_to(known, {})
    if model.parameter_names != bound.parameters.names:
        # A user's subclass has its own names for them.
        names = zip(bound.parameters, model.parameter_names, strict=True)
        entries = tuple(each._replace(name=name, standard=each.name) for each, name in names)
        bound = Reparametrised(bound, entries, tuple(map(tuple, np.eye(len(entries)).tolist())))
    return replace(bound, given=model)


def stress_columns(model: Model) -> list[str]:
    """Known before any data are."""
    require_model(model)
    return model._columns()
