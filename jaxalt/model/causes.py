"""The causes of failure as codes. Bit m of a cause is set if mode m may be behind the failure."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.model.contract import BoundModel
from jaxalt.options.cures import cure
from jaxalt.stress.histories import Schedule
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.notices import notice


def any_cause(model: BoundModel) -> int:
    """That of a masked failure, which has the bit of every mode."""
    return (1 << len(model.modes)) - 1


def masking_chances(model: BoundModel, by_group: Sequence[float]) -> Float[np.ndarray, "groups"] | None:
    """None if no failure can be masked, as none of a single mode can."""
    if len(model.modes) < 2 or not any(by_group):
        return None
    return np.array(by_group)


def possible_causes(model: BoundModel, masked: bool) -> list[int]:
    """Each mode's bit, and then all of them if failures may be `masked`. Without modes there is one cause."""
    causes = [1 << mode for mode in range(max(len(model.modes), 1))]
    if masked:
        causes.append(any_cause(model))
    return causes


def cause_column(model: BoundModel, causes: Int[Array, "*rows"]) -> Int[Array, "*rows"] | None:
    """As rows hold them. Those of a model without modes hold none."""
    return causes if model.modes else None


def drawn_causes(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    time: Float[Array, "rows"],
    masking: Float[Array, "histories"] | None,
    uniforms: Float[Array, "rows 2"],
) -> Int[Array, "rows"]:
    """The cause of a failure at each time. `masking` is the chance that it stays unknown."""
    mode_draw, masking_draw = uniforms.T
    cumulative_shares = jnp.cumsum(jnp.exp(model.mode_shares(free, schedule, time)), axis=0)
    mode = (cumulative_shares[:-1] < mode_draw[None]).sum(axis=0, dtype=jnp.int32)
    cause = 1 << mode
    if masking is None:
        return cause
    is_masked = masking_draw < masking[schedule.history]
    return jnp.where(is_masked, any_cause(model), cause)


def active_modes(model: BoundModel, alone: str | None = None, without: Sequence[str] = ()) -> Bool[np.ndarray, "modes"]:
    """Marks the modes that can fail: one `alone`, or all, less those `without`. Letter case need not match."""
    modes = {name.casefold(): name for name in model.traits.modes}
    for name in (alone, *without):
        if name is None or name.casefold() in modes:
            continue
        if not modes:
            raise InputError(notice("no-modes", '"{name}" needs a model with {modes}.', name=name, modes=cure("modes")))
        raise unknown("mode", name, modes.values())

    kept = {alone.casefold()} if alone else set(modes)
    kept -= {name.casefold() for name in without}
    active = np.array([key in kept for key in modes], bool)
    if modes and not active.any():
        raise InputError(f"Without {listed(without)}, no mode is left to fail. Keep one.")
    return active
