"""Published models in their authors' own parameters. Each is a linear map from the one model's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxalt.dataset.rows import Conditions
from jaxalt.distributions.base import Life
from jaxalt.distributions.families import BurrX, Exponential, NadarajahHaghighi, Rayleigh
from jaxalt.model.kinds.extensions.reparametrised import Reparametrised
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import Model
from jaxalt.model.parameters import POSITIVE, REAL, Parameter
from jaxalt.model.schedules import stress_codes
from jaxalt.stress.relations import Arrhenius, LogLinear, Power, Reciprocal, Relation
from jaxalt.support.errors import InputError, listed, require_number, unknown


class _Paper(NamedTuple):
    """The first parameter is exp(`sign` * intercept), or with no sign the first two are the rates at two levels.

    The first of `relations` is the default. The second parameter is exp(coefficient), or with `exponent` the
    coefficient itself.
    """

    life: Life
    relations: tuple[type[Relation], ...]
    column: str
    names: tuple[str, ...]
    sign: int | None
    exponent: bool = False


PAPERS = {
    "mahto": _Paper(
        life=BurrX(), relations=(Power,), column="voltage", names=("a", "b", "alpha"), sign=-1, exponent=True
    ),
    "mohie-el-din": _Paper(
        life=NadarajahHaghighi(),
        relations=(Power, Arrhenius, LogLinear, Reciprocal),
        column="voltage",
        names=("sigma_1", "sigma_2", "gamma"),
        sign=None,
    ),
    "rahman": _Paper(life=BurrX(), relations=(LogLinear,), column="level", names=("lambda", "omega", "alpha"), sign=1),
    "qin": _Paper(life=Exponential(), relations=(Power,), column="voltage", names=("d", "c"), sign=-1, exponent=True),
    "lone": _Paper(life=Rayleigh(), relations=(LogLinear,), column="accelerated", names=("theta", "beta"), sign=1),
}


class NamedModel(Model):
    """A published model, in which estimates, intervals, priors, bounds and studies use the paper's parameters.

    "mahto": Burr X with shape `alpha` and 1 / scale = `a` * voltage^`b`.
    "mohie-el-din": Nadarajah-Haghighi with shape `gamma`, and 1 / scale = `sigma_1`, `sigma_2` at two voltages.
    "rahman": Burr X with shape `alpha` and scale = `lambda` / `omega`^level.
    "qin": exponential with 1 / scale = `d` * voltage^`c`.
    "lone": Rayleigh with scale `theta`, which ages `beta` times as fast where accelerated is 1.

    Args:
        name: One of those above.
        stress: Another name for the stress column, or its relation.
        levels: The two stresses of "mohie-el-din", which otherwise come from the data or the plan, the lower first.

    >>> import jaxalt as alt
    >>> alt.NamedModel("qin").parameter_names
    ('d', 'c')
    """

    def __init__(self, name: str, stress: str | Relation | None = None, *, levels: Sequence[float] = ()) -> None:
        self.name = str(name).lower().replace("_", "-")
        if self.name not in PAPERS:
            raise unknown("named model", name, PAPERS)
        paper = PAPERS[self.name]
        relation = stress if isinstance(stress, Relation) else paper.relations[0](stress or paper.column)
        if type(relation) not in paper.relations:
            kinds = listed(allowed.kind for allowed in paper.relations)
            raise InputError(f"The {self.name} model does not have the {relation.kind} relation. Use: {kinds}.")
        self.levels = tuple(require_number("A level", level) for level in levels)
        if self.levels and (paper.sign is not None or len(self.levels) != 2 or len(set(self.levels)) != 2):
            raise InputError("levels are for the mohie-el-din model, and must be two different stresses.")
        super().__init__(paper.life, [relation])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The paper's names, in the order that a vector of parameters takes."""
        return PAPERS[self.name].names

    def __str__(self) -> str:
        return f"{self.name} model ({super().__str__()})"

    def _assembled(self) -> UnitModel:
        inner = super()._assembled()
        paper = PAPERS[self.name]
        entries = []
        for index, (standard, name) in enumerate(zip(inner.parameters, paper.names, strict=True)):
            meaning = f"1 / scale at {self.levels[index]:g}" if index < len(self.levels) else ""
            centred = standard.centred
            if standard.role == "slope":
                centred = f"the coefficient of {self.relations[0].column}"
            scale = REAL if paper.exponent and index == 1 else POSITIVE
            entries.append(
                Parameter(
                    name=name, range=scale, role=standard.role, meaning=meaning, centred=centred, standard=standard.name
                )
            )
        return Reparametrised(inner, tuple(entries), tuple(map(tuple, self._mixing().tolist())))

    def _mixing(self) -> Float[np.ndarray, "parameters parameters"]:
        """The matrix that takes the paper's unconstrained vector to (intercept, coefficient, log shapes)."""
        mixing = np.eye(len(self.parameter_names))
        sign = PAPERS[self.name].sign
        if sign is not None:
            mixing[0, 0] = sign
        elif not self.levels:
            raise InputError(f"The {self.name} model needs its two stress levels here. Give levels=(low, high).")
        else:
            codes = stress_codes(self.relations[0], np.array(self.levels), lambda _: "levels")
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                terms = np.asarray(self.relations[0].term(jnp.asarray(codes)))
            # At each level, the log of the rate is -(intercept + coefficient * term).
            design = np.stack([np.ones(2), terms], axis=1)
            mixing[:2, :2] = -np.linalg.inv(design)
        return mixing

    def _with_levels(self, conditions: Sequence[Conditions]) -> Model:
        if PAPERS[self.name].sign is not None or self.levels:
            return self
        relation = self.relations[0]
        values = np.concatenate([data_set.values(relation.column) for data_set in conditions])
        levels = np.unique(stress_codes(relation, values, lambda _: f'{conditions[0].source}, "{relation.column}"'))
        if len(levels) != 2:
            raise InputError(
                f'{conditions[0].source}: the {self.name} model is for two levels of "{relation.column}", not '
                f"{len(levels)}. Use the nadarajah-haghighi life with a relation instead."
            )
        return NamedModel(self.name, relation, levels=levels.tolist())
