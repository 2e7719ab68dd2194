"""A model from one function."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxalt.dataset.rows import Conditions
from jaxalt.model.kinds.extensions.steps import EqualFractions
from jaxalt.model.kinds.own_survival import OwnSurvival, SurvivalFunction
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import Model, as_names
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL, Parameter, Parameters, Range
from jaxalt.stress.relations import Relation
from jaxalt.support.errors import InputError, listed, unknown


class CustomModel(Model):
    """Your own model, from its survival function. Steps of stress join at equal fractions failed.

    Args:
        log_survival: `log_survival(time, stress, p)` for one unit at constant stress, written in `jax.numpy`.
            `stress` and `p` are dicts of scalars.
        start: Each parameter's name, and a first guess at it.
        stresses: The columns that `stress` holds.
        positive: The parameters that lie above 0.
        shares: The parameters that lie between 0 and 1. Those in neither list may take any value.

    >>> import jaxalt as alt
    >>> model = alt.CustomModel(lambda time, stress, p: -p["rate"] * time, {"rate": 0.01}, positive=["rate"])
    >>> model.parameter_names
    ('rate',)
    """

    def __init__(
        self,
        log_survival: SurvivalFunction,
        start: Mapping[str, float],
        stresses: Iterable[str] = (),
        *,
        positive: Iterable[str] = (),
        shares: Iterable[str] = (),
    ) -> None:
        if not callable(log_survival) or not isinstance(start, Mapping) or not start:
            raise InputError('A CustomModel needs a function, and a start for each parameter, such as {"a": 0.0}.')
        self.log_survival = log_survival
        self.start = dict(start)
        self.stresses = as_names(stresses)
        self.positive = as_names(positive)
        self.shares = as_names(shares)
        for name in (*self.positive, *self.shares):
            if name not in self.start:
                raise unknown("parameter", name, self.start)
        self._check_names()
        with jax.enable_x64(True):
            self._try_function()

    def _try_function(self) -> None:
        scalar = jax.ShapeDtypeStruct((), np.float64)
        stress = dict.fromkeys(self.stresses, scalar)
        values = dict.fromkeys(self.start, scalar)
        try:
            value = jax.eval_shape(self.log_survival, scalar, stress, values)
        except KeyError as error:
            raise InputError(
                f"log_survival asks for {error}, but the stresses are {listed(stress) or 'none'} and the parameters "
                f"{listed(values)}. Add it to stresses or to start."
            ) from None
        except TypeError as error:
            raise InputError(
                f"log_survival(time, stress, p) cannot be traced: {str(error).splitlines()[0]} Write it with "
                "jax.numpy, and with jnp.where in place of if."
            ) from None
        if getattr(value, "size", 0) != 1:
            raise InputError("log_survival must return one number, for one time and one stress.")

    def __str__(self) -> str:
        name = getattr(self.log_survival, "__name__", "log_survival")
        if not self.stresses:
            return f"custom model {name}"
        return f"custom model {name} in {listed(self.stresses)}"

    def _all_relations(self) -> list[Relation]:
        return []

    def _columns(self) -> list[str]:
        return list(self.stresses)

    def _with_levels(self, conditions: Sequence[Conditions]) -> Model:
        return self

    def _range_of(self, name: str) -> Range:
        if name in self.shares:
            return CHANCE
        if name in self.positive:
            return POSITIVE
        return REAL

    def _assembled(self) -> UnitModel:
        names = tuple(self.start)
        ranges = tuple(map(self._range_of, names))
        parameters = Parameters(tuple(map(Parameter, names, ranges)))
        guess = tuple(parameters.free_vector(self.start).tolist())
        at_constant_stress = OwnSurvival(self.log_survival, names, ranges, guess, self.stresses)
        return EqualFractions(at_constant_stress)
