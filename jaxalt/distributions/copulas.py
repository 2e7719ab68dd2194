"""Archimedean copulas that join the modes' survivals.

Each maps their cumulative hazards, (modes, rows), to the system's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxalt.engine.numerics.special import log_complement, safe_log, softplus
from jaxalt.support.errors import InputError, require_number, unknown

Copula = tuple[str, float]


def _clayton(hazards: Array, strength: float) -> Array:
    scaled = strength * hazards
    return softplus(jax.nn.logsumexp(scaled + log_complement(-scaled), axis=0)) / strength


def _gumbel(hazards: Array, strength: float) -> Array:
    return jnp.exp(jax.nn.logsumexp(strength * safe_log(hazards), axis=0) / strength)


def _frank(hazards: Array, strength: float) -> Array:
    """Each step has one form that keeps its digits early in life, and one that does late."""
    early, late = jnp.minimum(hazards, 0.5), jnp.clip(hazards, 0.5, 600.0)
    generators = jnp.where(
        hazards < 0.5,
        -jnp.log1p(-jnp.expm1(-strength * jnp.expm1(-early)) / jnp.expm1(strength)),
        -jnp.log(jnp.expm1(-strength * jnp.exp(-late)) / jnp.expm1(-strength)),
    )
    total = generators.sum(axis=0)
    failed = jnp.log1p(jnp.expm1(strength) * -jnp.expm1(-total)) / strength
    running = -jnp.log1p(jnp.exp(-jnp.minimum(total, 650.0)) * jnp.expm1(-strength)) / strength
    return jnp.where(failed < 0.5, -jnp.log1p(-jnp.minimum(failed, 0.5)), -jnp.log(running))


# Each with the strength at which the modes are independent.
_FAMILIES: dict[str, tuple[Callable[[Array, float], Array], float]] = {
    "clayton": (_clayton, 0.0),
    "gumbel": (_gumbel, 1.0),
    "frank": (_frank, 0.0),
}
_STRONGEST = 30.0


def as_copula(given: object) -> Copula | None:
    """None for independence."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f'A copula is a family and its strength, such as ("clayton", 2.0), not {given!r}.')
    if given[0] not in _FAMILIES:
        raise unknown("copula", given[0], _FAMILIES)
    least = _FAMILIES[given[0]][1]
    if given[1] == least:
        return None
    return given[0], require_number(f"The strength of a {given[0]} copula", given[1], least, _STRONGEST)


def joint_hazard(copula: Copula | None, hazards: Array) -> Array:
    return hazards.sum(axis=0) if copula is None else _FAMILIES[copula[0]][0](hazards, copula[1])
