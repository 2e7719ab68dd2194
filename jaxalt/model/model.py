"""A model: one life distribution, and the relations that set its scale."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.model.likelihood import Sample, prepare, row_log_likelihoods
from jaxalt.model.lives import Life
from jaxalt.model.relations import Categorical, Relation, level_name
from jaxalt.model.rows import Conditions, Data
from jaxalt.support import limits
from jaxalt.support.errors import Faults, InputError, listed, require_number, unknown
from jaxalt.support.record import Record


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxalt's pure functions need 64-bit floats. "
            'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


class Model(Record):
    """log scale = intercept + the sum of the relations, and F(t) = life's F0 at the exposure up to t.

    >>> Model(Weibull(), [Arrhenius("temp_c")]).parameter_names
    ('intercept', 'temp_c', 'shape')
    """

    # Compiled code passes parameters as one `free` vector: in the order of `parameter_names`, positive ones as logs.

    def __init__(self, life: Life, relations: Iterable[Relation] = ()) -> None:
        if not isinstance(life, Life):
            raise InputError(f"A model's life must be a distribution such as Weibull(), not {life!r}.")
        self.life = life
        self.relations = (relations,) if isinstance(relations, Relation) else tuple(relations)
        for relation in self.relations:
            if not isinstance(relation, Relation):
                raise InputError(f'A model\'s relations must be such as Arrhenius("temp_c"), not {relation!r}.')
        names = self.parameter_names
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f'Two parameters are named "{twice[0]}". Rename the column, or give its relation a name.')
        if len(names) > limits.PARAMETERS:
            raise InputError(
                f"The model has {len(names)} parameters; the limit is {limits.PARAMETERS}. Merge some categories."
            )

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("intercept", *(name for relation in self.relations for name in relation._names()), *self.life.shapes)

    def log_likelihood(self, parameters: Mapping[str, Any] | Array, data: Data) -> Array:
        """The log-likelihood: a pure function, for use under `jit`, `grad`, `hessian` and `vmap`.

        `parameters` maps names to scalars, or is a vector in the order of `parameter_names`. It needs JAX's
        64-bit mode.
        """
        require_x64()
        if data.replicates is not None:
            return jax.vmap(self.log_likelihood, in_axes=(None, 0))(parameters, data)
        model = self._bound([data._conditions])
        sample = prepare(model.relations, data._rows, data._conditions.schedule(model.relations))
        return model._log_likelihood(model._traced_free(parameters), sample)

    def __str__(self) -> str:
        relations = " and ".join(f"{relation.kind} in {relation.column}" for relation in self.relations)
        return f"{self.life.name} life" + (f", {relations}" if relations else "")

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(relation.column for relation in self.relations))

    @property
    def _coefficient_count(self) -> int:
        return len(self.parameter_names) - len(self.life.shapes)

    @property
    def _positive_shapes(self) -> list[bool]:
        return [name not in self.life.signed for name in self.life.shapes]

    @property
    def _positive(self) -> np.ndarray:
        return np.array([False] * self._coefficient_count + self._positive_shapes)

    @property
    def _mixing(self) -> np.ndarray | None:
        """The matrix that takes `free` to (intercept, coefficients, log shapes), if it is not the identity."""
        return None

    @property
    def _meanings(self) -> list[str]:
        meanings = [relation.meaning for relation in self.relations for _ in relation._names()]
        return ["", *meanings, *[""] * len(self.life.shapes)]

    def _standard(self, free: Any) -> Any:
        return free if self._mixing is None else (self._mixing * free[None]).sum(axis=1)

    def _parts(self, standard: Any) -> tuple[Any, tuple[Array, ...]]:
        """The coefficients, which start with the intercept, and the shapes."""
        count = self._coefficient_count
        shapes = (standard[count + index] for index in range(len(self.life.shapes)))
        return standard[:count], tuple(
            jnp.exp(s) if log else s for s, log in zip(shapes, self._positive_shapes, strict=True)
        )

    def _split(self, free: Array) -> tuple[Array, tuple[Array, ...]]:
        return self._parts(self._standard(free))

    def _log_likelihood(self, free: Array, sample: Sample) -> Array:
        return row_log_likelihoods(self.life, *self._split(free), sample).sum()

    def _named(self, free: Array) -> dict[str, Array]:
        names = enumerate(self.parameter_names)
        return {name: jnp.exp(free[index]) if self._positive[index] else free[index] for index, name in names}

    def _natural(self, free: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self._positive, np.exp(free), free)

    def _index(self, name: str) -> int:
        if name not in self.parameter_names:
            raise unknown("parameter", name, self.parameter_names)
        return self.parameter_names.index(name)

    def _ordered(self, parameters: Mapping[str, Any]) -> list[Any]:
        for name in parameters:
            self._index(name)
        if missing := [name for name in self.parameter_names if name not in parameters]:
            raise InputError(
                f"No value is given for {listed(missing)}. The model needs {listed(self.parameter_names)}."
            )
        return [parameters[name] for name in self.parameter_names]

    def _free_value(self, name: str, value: object) -> float:
        positive = self._positive[self._index(name)]
        number = require_number(f'Parameter "{name}"', value, above=0 if positive else -np.inf)
        return float(np.log(number)) if positive else number

    def _free(self, parameters: Mapping[str, Any]) -> np.ndarray:
        faults, free = Faults(), {}
        for name, value in parameters.items():
            with faults.at():
                free[name] = self._free_value(name, value)
        with faults.at():
            self._ordered({name: 0 for name in parameters if name in self.parameter_names})
        faults.raise_if_any("The set of parameters")
        return np.array(self._ordered(free))

    def _traced_free(self, parameters: Mapping[str, Any] | Array) -> Array:
        values = jnp.asarray(self._ordered(parameters) if isinstance(parameters, Mapping) else parameters, float)
        if values.shape != self._positive.shape:
            raise InputError(f"Give one number for each of {listed(self.parameter_names)}; use vmap for several sets.")
        return jnp.where(self._positive, jnp.log(jnp.where(self._positive, values, 1.0)), values)

    def _bound(self, conditions: Iterable[Conditions]) -> "Model":
        """This model, with the levels of its categories taken from the data where none were given."""
        relations, conditions = list(self.relations), list(conditions)
        for index, relation in enumerate(relations):
            if isinstance(relation, Categorical) and not relation.levels:
                found = {value for each in conditions for value in np.unique(each.values(relation.column)).tolist()}
                ordered = sorted(found, key=lambda value: (isinstance(value, str), value))
                levels = [name for name in dict.fromkeys(map(level_name, ordered)) if name not in ("", "nan")]
                relations[index] = Categorical(relation.column, levels, name=relation.name)
        return self if tuple(relations) == self.relations else Model(self.life, relations)


jax.tree_util.register_static(Model)
