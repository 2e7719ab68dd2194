"""Quantities that weigh one failure mode against the others."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.special import LOG_ZERO, log_tanh_sinh, safe_log
from jaxalt.model import lifetime
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import CHANCE, POSITIVE
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.life import Formula, Quantile, Quantity, Target, active_modes
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Stress, as_profile

_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-2.8, 2.81, 0.1))
_CELL_ENDS = np.linspace(0, 1, 257)[1:] ** 2


def _times_of(model: BoundModel, free: Array, schedule: Schedule, shares: Array) -> Array:
    return lifetime.time_at(model, free, repeated(schedule, len(shares)), -jnp.log1p(-shares))


def _masses_by_rule(model: BoundModel, free: Array, schedule: Schedule, share: Array) -> Array:
    """Each mode's part of the failures, until that `share` has failed."""
    times = _times_of(model, free, schedule, share * np.exp(_LOG_NODES))
    log_shares = model.mode_shares(free, repeated(schedule, len(times)), times)
    return jnp.exp(log_shares + _LOG_WEIGHTS[None]).sum(axis=1)


def _masses_by_cells(model: BoundModel, free: Array, schedule: Schedule, share: Array) -> Array:
    """The same where the modes' hazards may jump. Each cell is shared out as their cumulative hazards grow in it."""
    times = _times_of(model, free, schedule, share * _CELL_ENDS)
    schedule = repeated(schedule, len(times))

    def alone(active: Array) -> tuple[Array, Array]:
        chances = model.with_modes(active).chances_at(free, schedule, times)
        return -chances.log_survival(), chances.log_density() - chances.log_survival()

    cumulative, log_rates = jax.vmap(alone)(jnp.eye(len(model.traits.modes), dtype=bool))
    # Dependent modes count for more or less in the system than alone, by a factor that does not jump.
    known = log_rates > LOG_ZERO / 2
    log_factors = model.mode_shares(free, schedule, times) - jnp.where(known, log_rates, 0.0)
    log_factors += jax.nn.logsumexp(jnp.where(known, log_rates, LOG_ZERO), axis=0)[None]
    log_factors = jnp.where(known, log_factors, 0.0)
    middles = (log_factors + jnp.pad(log_factors[:, :-1], ((0, 0), (1, 0)), mode="edge")) / 2
    log_gains = safe_log(jnp.diff(cumulative, axis=1, prepend=0.0)) + middles
    return (jax.nn.softmax(log_gains, axis=0) * np.diff(_CELL_ENDS, prepend=0.0)[None]).sum(axis=1)


def _log_odds_of_mode(model: BoundModel, free: Array, schedule: Schedule, share: Array, own: Array) -> Array:
    masses = (_masses_by_rule if schedule.held else _masses_by_cells)(model, free, schedule, share)
    return jnp.log((masses * own).sum()) - jnp.log((masses * ~own).sum())


def _log_gain(model: BoundModel, free: Array, schedule: Schedule, share: Array, own: Array, active: Array) -> Array:
    longer, now = (lifetime.quantile(model.with_modes(each), free, schedule, share) for each in (active & ~own, active))
    return longer - now


class _OfOneMode(Quantity):
    _word: str

    def __init__(self, mode: str, at: Stress | None = None, *, p: float = 0.1, name: str | None = None) -> None:
        self.subject, self.at, self.p = mode, as_profile(at), Quantile(p).p
        self.name = name or f"{self._word}({mode})"

    def _stored_settings(self) -> dict[str, object]:
        return {"subject": self.subject, "at": self.at, "p": self.p}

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
