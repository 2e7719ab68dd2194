"""A model as the user states it, and the way from that to the kinds that compute it."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxalt.dataset.rows import Conditions, Data, conditions_of
from jaxalt.distributions.base import Life
from jaxalt.distributions.copulas import as_copula
from jaxalt.model.contract import BoundModel
from jaxalt.model.kinds.assembly import batched, competing, mixed, regression_for, with_shared, wrapped
from jaxalt.model.kinds.extensions.reparametrised import Reparametrised
from jaxalt.model.kinds.extensions.sized import Size
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.labels import failure_labels, modes_named, rows_for
from jaxalt.model.life_distribution import Distribution
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.model.stated_stresses import with_stated_numbers
from jaxalt.options.cures import cure, together, without
from jaxalt.stress.histories import as_run
from jaxalt.stress.profiles import Stress
from jaxalt.stress.relations import Categorical, Relation, Relations, domain_of, level_name, temperature_unit
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.names import ACTS_ON
from jaxalt.support.notices import notice
from jaxalt.support.record import Record

DataSets = TypeVar("DataSets", bound=Data | Sequence[Data])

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
    "size": None,
    "share": (),
}
# The options that belong to the system, and not to each mode.
_OF_THE_SYSTEM = ("modes", "mode_models", "copula", "random", "share")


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


def as_names(given: Iterable[str]) -> tuple[str, ...]:
    """A lone string is one name, and not a sequence of letters."""
    return (given,) if isinstance(given, str) else tuple(given)


def _split_interaction(interaction: str, names: Sequence[str]) -> tuple[str, ...]:
    # A relation's name may itself have a colon.
    for first in names:
        for second in names:
            if f"{first}:{second}" == interaction:
                return first, second
    return tuple(part.strip() for part in interaction.split(":"))


def _pair(interaction: str | Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    pair = _split_interaction(interaction, names) if isinstance(interaction, str) else tuple(interaction)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f'An interaction is of two different stresses, as in "temp_c:voltage", not {interaction!r}.')
    return pair


def _mode_names(modes: bool | Iterable[str], mode_models: Mapping[str, object]) -> bool | tuple[str, ...]:
    """The names; or True if the data are to give them; or False for a model without modes."""
    for given in mode_models.values():
        if not isinstance(given, Life | Model):
            raise InputError(f"A mode's own model is a distribution such as Weibull(), or a Model, not {given!r}.")
    if isinstance(modes, bool):
        return modes or bool(mode_models)
    names = (modes,) if isinstance(modes, str) else tuple(map(level_name, modes))
    has_duplicates = len({name.casefold() for name in names}) < len(names)
    if has_duplicates or any("|" in name or not name for name in names):
        raise InputError(f'Each mode needs a name of its own, without "|". These are: {listed(names)}.')
    for name in mode_models:
        if name not in names:
            raise unknown("mode", name, names)
    return names or False


def _modes_in(data: Data, labels: Sequence[tuple[str, ...]], mode_models: Mapping[str, object]) -> tuple[str, ...]:
    """The modes of a model that leaves their names to the data."""
    conditions = conditions_of(data)
    names = tuple(conditions.modes or modes_named(labels, list(mode_models)) or mode_models)
    if not names or (len(names) < 2 and not any(labels)):
        raise InputError(
            notice(
                "no-mode-column",
                '{source}: has no column "mode" that names the failures\' modes. Add one. For modes that nobody told '
                "apart, name each: {lives}.",
                source=conditions.source,
                lives=together(
                    "no-mode-column",
                    cure("mode_life", "weibull", key="early"),
                    cure("mode_life", "weibull", key="late"),
                ),
            )
        )
    if len(names) > limits.MODES:
        raise InputError(f"The data have {len(names)} modes; the limit is {limits.MODES}. Merge the rare ones.")
    return names


def _has_hidden_mode(modes: Sequence[str], labels: Sequence[tuple[str, ...]]) -> bool:
    """Whether some mode may be behind a masked failure, but is never named alone."""
    named_alone = set()
    candidates: set[str] = set()
    for label in labels:
        if len(label) == 1:
            named_alone.add(label[0].casefold())
        else:
            candidates.update(name.casefold() for name in label or modes)
    return len(modes) > 1 and bool(candidates - named_alone)


def _relation_with_levels(relation: Relation, conditions: Sequence[Conditions]) -> Relation:
    if not isinstance(relation, Categorical) or relation.levels:
        return relation
    found = set()
    for data_set in conditions:
        found.update(np.unique(data_set.values(relation.column)).tolist())
    numbers_first = sorted(found, key=lambda value: (isinstance(value, str), value))
    names = dict.fromkeys(map(level_name, numbers_first))
    levels = [name for name in names if name not in ("", "nan")]
    return Categorical(relation.column, levels, name=relation.name)


def _check_combination(options: Mapping[str, Any], has_copula: bool) -> None:
    if has_copula and not options["modes"]:
        raise InputError(notice("no-modes", "A copula joins failure modes. Give {modes} too.", modes=cure("modes")))
    if options["share"] and not (options["modes"] or options["mixture"]):
        template = "{share} is for the parts of a model. Add {modes} or {mixture}."
        raise InputError(
            notice("no-parts", template, share=cure("share"), modes=cure("modes"), mixture=cure("mixture"))
        )
    for option in ("defective", "mixture"):
        if options["size"] and options[option]:
            raise InputError(
                notice(
                    "size-with-shares",
                    "A larger unit is likelier to have a flaw, so {option} has no one share under {size}. Give the "
                    "flaws a mode of their own, with {modes}.",
                    option=without(option),
                    size=cure("size"),
                    modes=cure("modes"),
                )
            )


class Model(Record):
    """A life distribution, and how stress acts on it.

    log scale = intercept + the sum of the relations, and F(t) is the life's CDF at the exposure up to time t.

    Args:
        life: The distribution, such as `Weibull()`.
        relations: How each stress acts, such as `[Arrhenius("temp_c")]`.
        interactions: Products of two relations' terms, such as "temp_c:voltage".
        quadratic: The stresses whose term is also squared.
        shape_relations: Relations whose terms are added to the log of the first shape.
        acts_on: With "time", stress multiplies the speed of ageing. With "hazard", it multiplies the hazard.
        defective: Only a share of the units can fail, and that share is estimated.
        threshold: Ageing starts at a time that is estimated too.
        modes: Competing risks, in which each failure mode has its own copy of all the above. Give their names, or True
            to take them from the data's `mode` column.
        mode_models: Another Life or Model for some of the modes, by name.
        copula: A family and its strength, such as ("clayton", 2.0), which makes the modes dependent.
        mixture: The units come from two populations.
        random: The column that names the batches, which differ in scale by a random effect.
        size: The column of each unit's size, such as an area or a length. The cumulative hazard is in proportion to it.
        share: The parameters that all modes, or both populations, have in common.

    >>> import jaxalt as alt
    >>> alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")]).parameter_names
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
        size: str | None = None,
        share: Iterable[str] = (),
    ) -> None:
        if not isinstance(life, Life):
            raise InputError(f"A model's life must be a distribution such as Weibull(), not {life!r}.")
        if acts_on not in ACTS_ON:
            raise unknown("thing for stress to act on", acts_on, ACTS_ON)
        self.life = life
        self.relations = _relations(relations)
        if isinstance(interactions, str):
            interactions = [interactions]
        stresses = [relation.name for relation in self.relations]
        options: dict[str, Any] = {
            "interactions": tuple(_pair(interaction, stresses) for interaction in interactions),
            "quadratic": as_names(quadratic),
            "shape_relations": _relations(shape_relations),
            "acts_on": acts_on,
            "defective": bool(defective),
            "threshold": bool(threshold),
            "modes": _mode_names(modes, mode_models or {}),
            "mode_models": dict(mode_models or {}),
            "copula": as_copula(copula),
            "mixture": bool(mixture),
            "random": random or None,
            "size": size or None,
            "share": tuple(dict.fromkeys(as_names(share))),
        }
        _check_combination(options, has_copula=bool(copula))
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
        """The parameters' names, in the order that a vector of them takes."""
        return self._assembled().parameters.names

    def log_likelihood(
        self, parameters: Mapping[str, ArrayLike] | Float[Array, "parameters"], data: Data
    ) -> Float[Array, "*replicates"]:
        """The log-likelihood: a pure function, for use under `jit`, `grad`, `hessian` and `vmap`.

        It needs JAX's 64-bit mode.

        Args:
            parameters: A scalar for each name, or a vector in the order of `parameter_names`.
            data: One data set, or a batch from `simulate`.

        Returns:
            A scalar, or one value for each replicate of a batch.
        """
        require_x64()
        if data.replicates is not None:
            return jax.vmap(self.log_likelihood, in_axes=(None, 0))(parameters, data)
        data = self._observed(data)
        model = bind(self, [data])
        rows = rows_for(model, data)
        planned = rows_schedule(model, conditions_of(data))
        sample = model.prepare(rows, as_run(planned, rows.change))
        return model.log_likelihood(model.parameters.traced_free(parameters), sample)

    def distribution(
        self, parameters: Mapping[str, ArrayLike] | Float[Array, "parameters"], at: Stress | None = None
    ) -> Distribution:
        """The distribution of life under a stress. It needs JAX's 64-bit mode.

        Args:
            parameters: A scalar for each name, or a vector in the order of `parameter_names`.
            at: A constant stress such as `{"temp_c": 40}`, or a Profile. Leave it out if the model has no stress.

        Returns:
            The pure functions `cdf`, `survival`, `density`, `hazard` and `quantile`.
        """
        require_x64()
        model = bind(self)
        return Distribution(model, model.parameters.traced_free(parameters), use_schedule(model, at))

    def __repr__(self) -> str:
        settings = {key: value for key, value in vars(self).items() if not key.startswith("_")} | options_of(self)
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"

    def __str__(self) -> str:
        parts = [f"{self.life.name} life", relation_words(self.relations), *option_words(self)]
        return ", ".join(filter(None, parts))

    def _all_relations(self) -> list[Relation]:
        options = NO_OPTIONS | options_of(self)
        relations = [*self.relations, *options["shape_relations"]]
        for given in options["mode_models"].values():
            if isinstance(given, Model):
                relations += given._all_relations()
        if options["size"]:
            relations.append(Size(options["size"]))
        return relations

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(relation.column for relation in self._all_relations()))

    def _with_levels(self, conditions: Sequence[Conditions]) -> "Model":
        """This model, with the levels of its categories taken from the data where none were given."""
        options = NO_OPTIONS | options_of(self)
        model = copy.copy(self)
        model.relations = tuple(_relation_with_levels(relation, conditions) for relation in self.relations)
        if options["shape_relations"]:
            shape_relations = tuple(
                _relation_with_levels(relation, conditions) for relation in options["shape_relations"]
            )
            model._options = model._options | {"shape_relations": shape_relations}
        if options["mode_models"]:
            mode_models = dict(options["mode_models"])
            for name, given in options["mode_models"].items():
                if isinstance(given, Model):
                    mode_models[name] = given._with_levels(conditions)
            model._options = model._options | {"mode_models": mode_models}
        if model == self:
            return self
        model._check_names()
        return model

    def _with_data(self, sets: Sequence[Data]) -> "Model":
        """This model, with any modes named, and marked if the data never name one of them alone."""
        if not options_of(self).get("modes"):
            return self
        labels = list(dict.fromkeys(label for data in sets for label in failure_labels(data)))
        mode_models = self._options.get("mode_models", {})
        names = self._options["modes"]
        if names is True:
            names = _modes_in(sets[0], labels, mode_models)
        model = copy.copy(self)
        model._options = self._options | {"modes": _mode_names(names, mode_models)}
        # Models are compared by their attributes, so the mark is absent where it is false.
        vars(model).pop("_hidden", None)
        if _has_hidden_mode(names, labels):
            vars(model)["_hidden"] = True
        model._check_names()
        return self if model == self else model

    def _observed(self, data: Data) -> Data:
        return with_stated_numbers(data, self._all_relations())

    def _assembled(self) -> UnitModel:
        options = NO_OPTIONS | options_of(self)
        if isinstance(options["modes"], tuple):
            parts = {name: mode_model(self, name)._assembled() for name in options["modes"]}
            system = competing(parts, options["copula"], vars(self).get("_hidden", False))
            model = with_shared(system, options["share"])
        else:
            model = self._population(options)
            if options["mixture"]:
                model = with_shared(mixed(model), () if options["modes"] else options["share"])
        if options["random"]:
            model = batched(model, options["random"])
        return model

    def _population(self, options: Mapping[str, Any]) -> UnitModel:
        products = product_pairs(self)
        model = regression_for(self.life, self.relations, products, options["shape_relations"], options["acts_on"])
        return wrapped(model, options["threshold"], options["defective"], options["size"])


jax.tree_util.register_static(Model)


def options_of(model: Model) -> dict[str, Any]:
    """The keyword arguments that it was made with, other than the usual ones."""
    return vars(model).get("_options", {})


def product_pairs(model: Model) -> list[tuple[str, str]]:
    """The pairs of stresses whose terms are multiplied: the interactions, and then the squares."""
    options = NO_OPTIONS | options_of(model)
    squares = [(name, name) for name in options["quadratic"]]
    return [*options["interactions"], *squares]


def mode_model(model: Model, name: str) -> Model:
    """One mode on its own."""
    options = options_of(model)
    given = options.get("mode_models", {}).get(name, model.life)
    if isinstance(given, Model):
        if "size" in options:
            given = copy.copy(given)
            given._options = options_of(given) | {"size": options["size"]}
        return given
    inherited = {key: value for key, value in options.items() if key not in _OF_THE_SYSTEM}
    return Model(given, model.relations, **inherited)


def relation_words(relations: Relations) -> str:
    return " and ".join(f"{relation.kind} in {relation.column}" for relation in relations)


def _mode_words(name: str, given: Life | Model | None) -> str:
    if given is None:
        return name
    if isinstance(given, Life):
        return f"{name} ({given.name})"
    return f"{name} ({given})"


def option_words(model: Model) -> list[str]:
    """A phrase for each option that is in use."""
    options = NO_OPTIONS | options_of(model)
    words = []
    products = [":".join(pair) for pair in options["interactions"]]
    products += [f"{name}^2" for name in options["quadratic"]]
    if products:
        words.append(f"with {' and '.join(products)}")
    if options["shape_relations"]:
        first_shape = next(iter(model.life.shapes))
        words.append(f"{first_shape} {relation_words(options['shape_relations'])}")
    if options["acts_on"] == "hazard":
        words.append("proportional hazards")
    if options["threshold"]:
        words.append("a threshold")
    if options["defective"]:
        words.append("a defective share")
    if options["mixture"]:
        words.append("two populations")
    if options["modes"]:
        names = options["modes"] if isinstance(options["modes"], tuple) else ()
        modes = listed(_mode_words(name, options["mode_models"].get(name)) for name in names)
        words.append(f"modes {modes}".rstrip())
    if options["share"]:
        words.append(f"sharing {listed(options['share'])}")
    if options["size"]:
        words.append(f"hazard in proportion to {options['size']}")
    if options["copula"]:
        family, strength = options["copula"]
        words.append(f"a {family} copula of strength {strength:g}")
    if options["random"]:
        words.append(f"random batches by {options['random']}")
    return words


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model first, such as Model(Weibull()), not {type(model).__name__}.")


def _renamed(model: UnitModel, names: Sequence[str]) -> UnitModel:
    entries = tuple(
        parameter._replace(name=name, standard=parameter.name)
        for parameter, name in zip(model.parameters, names, strict=True)
    )
    identity = tuple(map(tuple, np.eye(len(entries)).tolist()))
    return Reparametrised(model, entries, identity)


def bind(model: Model, sets: Iterable[Data] = ()) -> BoundModel:
    """The model as the rest of jaxalt knows it, with whatever it takes from these data."""
    require_model(model)
    data_sets = list(sets)
    if data_sets:
        model = model._with_data(data_sets)
        model = model._with_levels([conditions_of(data) for data in data_sets])
    elif options_of(model).get("modes") is True:
        raise InputError('Without data, the modes need their names, as in modes=["bond", "oxide"].')
    bound = model._assembled().sized_to(data_sets, {})
    if model.parameter_names != bound.parameters.names:
        # A user's subclass has its own names for them.
        bound = _renamed(bound, model.parameter_names)
    return replace(bound, given=model)


def observed(model: Model, data: DataSets) -> DataSets:
    """What the model is fitted to: numbers for cells such as 25C_60RH, and any changes from each unit's start."""
    require_model(model)
    if isinstance(data, list | tuple):
        return cast(DataSets, [observed(model, data_set) for data_set in data])
    return cast(DataSets, model._observed(data)) if isinstance(data, Data) else data


def stress_columns(model: Model) -> list[str]:
    """Known before any data are."""
    require_model(model)
    return model._columns()


def temperature_units_of(model: Model) -> dict[str, str]:
    """C, K or F, for each stress that the model takes as a temperature."""
    units = {relation.column: temperature_unit(domain_of(relation).unit) for relation in model._all_relations()}
    return {column: unit for column, unit in units.items() if unit}


def given_model(model: BoundModel) -> Model:
    """The user's model that was bound."""
    assert isinstance(model.given, Model)
    return model.given
