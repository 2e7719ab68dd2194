"""A model from one function."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxalt.dataset.rows import Conditions
from jaxalt.model.kinds.extensions.steps import EqualFractions
from jaxalt.model.kinds.own_survival import OwnSurvival, SurvivalFunction
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import Model
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL, Parameter, Parameters
from jaxalt.support.errors import InputError, listed, unknown


class CustomModel(Model):
    """Your own model: `log_survival(time, stress, p)` for one unit at constant stress, in `jax.numpy`.

    `stress` and `p` are dicts of scalars. `start` names the parameters, with a first guess at each. They may take any
    value, except those that are `positive`, and the `shares`, which lie between 0 and 1. Steps of stress join at equal
    fractions failed.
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
        self.log_survival, self.start = log_survival, dict(start)
        self.stresses, self.positive, self.shares = (
            (names,) if isinstance(names, str) else tuple(names) for names in (stresses, positive, shares)
        )
        for name in (*self.positive, *self.shares):
            if name not in self.start:
                raise unknown("parameter", name, self.start)
        self._check_names()
        with jax.enable_x64(True):
            self._try_function()

    def _try_function(self) -> None:
        one = jax.ShapeDtypeStruct((), np.float64)
        stress, values = dict.fromkeys(self.stresses, one), dict.fromkeys(self.start, one)
        try:
            value = jax.eval_shape(self.log_survival, one, stress, values)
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
        return f"custom model {name}" + (f" in {listed(self.stresses)}" if self.stresses else "")

    def _columns(self) -> list[str]:
        return list(self.stresses)

    def _with_levels(self, conditions: Sequence[Conditions]) -> Model:
        return self

    def _assembled(self) -> UnitModel:
        ranges = tuple(
            CHANCE if name in self.shares else POSITIVE if name in self.positive else REAL for name in self.start
        )
        guess = Parameters(tuple(map(Parameter, self.start, ranges))).free_vector(self.start)
        own = OwnSurvival(self.log_survival, tuple(self.start), ranges, tuple(guess.tolist()), self.stresses)
        return EqualFractions(own)
