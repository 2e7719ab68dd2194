"""Archimedean copulas that join the modes' survivals.

Each maps their cumulative hazards, (modes, rows), to the system's.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.engine.numerics.special import log_complement, safe_log, softplus
from jaxalt.support.errors import InputError, require_number, unknown

Copula = tuple[str, float]
"""A family's name and its strength."""

# Frank's formulas change form at this cumulative hazard, or share failed. Both forms are accurate there.
_EARLY_LIFE = 0.5
# These keep exp(-x) well clear of underflow.
_LARGEST_HAZARD = 600.0
_LARGEST_GENERATOR = 650.0


def _clayton(hazards: Float[Array, "modes rows"], strength: float) -> Float[Array, "rows"]:
    scaled = strength * hazards
    return softplus(jax.nn.logsumexp(scaled + log_complement(-scaled), axis=0)) / strength


def _gumbel(hazards: Float[Array, "modes rows"], strength: float) -> Float[Array, "rows"]:
    return jnp.exp(jax.nn.logsumexp(strength * safe_log(hazards), axis=0) / strength)


def _frank(hazards: Float[Array, "modes rows"], strength: float) -> Float[Array, "rows"]:
    """Each step has one form that keeps its digits early in life, and one that does late."""
    early = jnp.minimum(hazards, _EARLY_LIFE)
    late = jnp.clip(hazards, _EARLY_LIFE, _LARGEST_HAZARD)
    early_generators = -jnp.log1p(-jnp.expm1(-strength * jnp.expm1(-early)) / jnp.expm1(strength))
    late_generators = -jnp.log(jnp.expm1(-strength * jnp.exp(-late)) / jnp.expm1(-strength))
    total = jnp.where(hazards < _EARLY_LIFE, early_generators, late_generators).sum(axis=0)

    failed = jnp.log1p(jnp.expm1(strength) * -jnp.expm1(-total)) / strength
    running = -jnp.log1p(jnp.exp(-jnp.minimum(total, _LARGEST_GENERATOR)) * jnp.expm1(-strength)) / strength
    early_hazard = -jnp.log1p(-jnp.minimum(failed, _EARLY_LIFE))
    return jnp.where(failed < _EARLY_LIFE, early_hazard, -jnp.log(running))


class _Family(NamedTuple):
    joint_hazard: Callable[[Float[Array, "modes rows"], float], Float[Array, "rows"]]
    independent_at: float
    """The strength at which the modes are independent."""


_FAMILIES = {
    "clayton": _Family(_clayton, independent_at=0.0),
    "gumbel": _Family(_gumbel, independent_at=1.0),
    "frank": _Family(_frank, independent_at=0.0),
}
# By this strength the modes fail almost together.
_STRONGEST = 30.0


def as_copula(given: object) -> Copula | None:
    """None for independence."""
    if isinstance(given, Mapping):
        if len(given) > 1:
            raise InputError(f"The modes can have one copula, not {len(given)}. Keep one.")
        given = next(iter(given.items()), None)
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f'A copula is a family and its strength, such as ("clayton", 2.0), not {given!r}.')
    family, strength = given
    if family not in _FAMILIES:
        raise unknown("copula", family, _FAMILIES)
    weakest = _FAMILIES[family].independent_at
    if strength == weakest:
        return None
    return family, require_number(f"The strength of a {family} copula", strength, weakest, _STRONGEST)


def joint_hazard(copula: Copula | None, hazards: Float[Array, "modes rows"]) -> Float[Array, "rows"]:
    """The system's cumulative hazard, from those of its modes."""
    if copula is None:
        return hazards.sum(axis=0)
    family, strength = copula
    return _FAMILIES[family].joint_hazard(hazards, strength)
