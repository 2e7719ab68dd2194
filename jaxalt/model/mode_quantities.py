"""Quantities that weigh one failure mode against the others."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.special import log_tanh_sinh
from jaxalt.model import lifetime
from jaxalt.model.contract import BoundModel
from jaxalt.model.histories import Schedule, repeated
from jaxalt.model.parameters import CHANCE, POSITIVE
from jaxalt.model.profiles import Stress, as_profile
from jaxalt.model.quantities import Formula, Quantile, Quantity, Target, active_modes
from jaxalt.model.schedules import use_schedule

_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-2.8, 2.81, 0.1))


def _log_odds_of_mode(model: BoundModel, free: Array, schedule: Schedule, share: Array, own: Array) -> Array:
    schedule = repeated(schedule, len(_LOG_NODES))
    times = lifetime.time_at(model, free, schedule, -jnp.log1p(-share * np.exp(_LOG_NODES)))
    masses = (jnp.exp(model.mode_shares(free, schedule, times)) * np.exp(_LOG_WEIGHTS)[None]).sum(axis=1)
    return jnp.log((masses * own).sum()) - jnp.log((masses * ~own).sum())


def _log_gain(model: BoundModel, free: Array, schedule: Schedule, share: Array, own: Array, active: Array) -> Array:
    longer, now = (lifetime.quantile(model.with_modes(each), free, schedule, share) for each in (active & ~own, active))
    return longer - now


class _OfOneMode(Quantity):
    _word: str

    def __init__(self, mode: str, at: Stress | None = None, *, p: float = 0.1, name: str | None = None) -> None:
        self.subject, self.at, self.p = mode, as_profile(at), Quantile(p).p
        self.name = name or f"{self._word}({mode})"

    def _arguments(self, model: BoundModel) -> tuple[object, ...]:
        return use_schedule(model, self.at), np.float64(self.p), active_modes(model, self.subject)


class ModeShare(_OfOneMode):
    """A mode's share of the first failures at use: those up to the quantile `p`."""

    _word = "share"

    def _target(self, model: BoundModel) -> Target:
        return Target(self.name, CHANCE, Formula(_log_odds_of_mode, self._arguments(model)), safe_side="upper")


class ModeGain(_OfOneMode):
    """How many times longer the quantile `p` at use would be with a mode designed out."""

    _word = "gain"

    def _target(self, model: BoundModel) -> Target:
        arguments = (*self._arguments(model), active_modes(model, None, self.removed_modes))
        return Target(self.name, POSITIVE, Formula(_log_gain, arguments), safe_side="lower")
