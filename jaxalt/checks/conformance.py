"""Whether a model agrees with itself: its density, quantiles, mean, simulation and likelihood against its CDF."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, rows_of
from jaxalt.distributions.base import Life
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.catalogue import typical_values
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import mean_life
from jaxalt.model.model import Model, options_of, require_model
from jaxalt.model.schedules import use_schedule
from jaxalt.simulation.named_schemes import TypeI
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.simulation.simulator import simulate
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Profile, Stress, as_profile, knots_until, with_stress
from jaxalt.support.display import Table, show
from jaxalt.support.errors import InputError

# The law is checked at these cumulative hazards: from one unit in a million failed, to all but one in a million.
_HAZARDS = np.geomspace(1e-6, 14.0, 48)
# A finite difference takes this share of the time over which the cumulative hazard grows by a factor of e.
_STEP = 1e-4
# A step that is a smaller share of its time is lost in rounding.
_LEAST_STEP = 1e-9
_PANELS_BETWEEN_QUANTILES = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TIMES_AT_ONCE = 256
_MOST_KNOTS = 2000
_NUDGE = 1e-7
_TESTS = 400
_UNITS = 8
# Errors are relative. A simulated figure is in standard errors, and passes by chance all but once in 100,000 times.
_TOLERANCE = 1e-4
_MOST_STANDARD_ERRORS = 4.5


class Finding(NamedTuple):
    """One check. Its `error` is NaN where the model gave no number."""

    check: str
    error: float
    allowed: float
    cure: str

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.allowed)


class _Logs(NamedTuple):
    survival: np.ndarray
    cdf: np.ndarray
    density: np.ndarray


def _logs(model: BoundModel, free: Array, schedule: Schedule, time: Array) -> Array:
    chances = model.chances_at(free, repeated(schedule, len(time)), time)
    return jnp.stack([chances.log_survival(), chances.log_cdf(), chances.log_density()])


def _lives(model: BoundModel, free: Array, schedule: Schedule, hazard: Array) -> Array:
    return model.life_at(free, repeated(schedule, len(hazard)), hazard)


def _scores(model: BoundModel, batch: Batch, free: Array) -> Array:
    def score(index: Array) -> Array:
        return jax.jacfwd(model.log_likelihood)(free, batch.sample(model, index))

    return jax.lax.map(score, jnp.arange(batch.size))


_compiled_logs = compiled(_logs)
_compiled_lives = compiled(_lives)
_compiled_mean = compiled(mean_life)
_compiled_scores = compiled(_scores)


@dataclass(frozen=True)
class _Law:
    """A model's life at one set of parameters, under one stress."""

    model: BoundModel
    free: np.ndarray
    stress: Profile
    schedule: Schedule

    def logs(self, time: np.ndarray) -> _Logs:
        blocks = np.resize(time, (math.ceil(time.size / _TIMES_AT_ONCE), _TIMES_AT_ONCE))
        found = np.concatenate([_compiled_logs(self.model, self.free, self.schedule, each) for each in blocks], axis=1)
        return _Logs(*found[:, : time.size].reshape(3, *time.shape))

    def times(self, hazard: np.ndarray) -> np.ndarray:
        linked = to_host(_compiled_lives(self.model, self.free, self.schedule, hazard))
        return self.model.traits.time_range.unlink(linked)


def _worst(errors: np.ndarray) -> float:
    return float(np.abs(errors).max(initial=0.0))


def _quantile_finding(law: _Law, times: np.ndarray) -> Finding:
    """A quantile may be infinite if so many never fail, and next to 0 if so many have failed from the start."""
    never = times == np.inf
    at_once = (times >= 0) & (times < 1e-200)
    reached = -law.logs(np.where(never, 1e60, np.where(at_once, 1e-60, times))).survival / _HAZARDS
    errors = np.select([never, at_once], [np.maximum(reached, 1), np.minimum(reached, 1)], reached) - 1
    cure = "log_exposure_at must invert log_survival, which must fall from 0 and never rise."
    return Finding("the quantiles invert the CDF", _worst(errors), _TOLERANCE, cure)


def _density_findings(law: _Law, times: np.ndarray) -> list[Finding]:
    logs = law.logs(times)
    total = np.exp(logs.cdf) + np.exp(logs.survival)
    tails = np.where(logs.cdf < -1, logs.cdf - np.log(-np.expm1(logs.survival)), total - 1)

    hazard = np.exp(logs.density - logs.survival)
    step = _STEP * np.minimum(-logs.survival / hazard, np.abs(times))
    if law.stress.repeat:
        segments = np.diff(law.stress.time)
        step = np.minimum(step, segments[segments > 0].min() / 100)
    # A step may straddle a jump in the hazard, but then the step on the other side does not.
    errors = []
    for way in (-1, 1):
        near, far = (law.logs(times + way * steps * step).survival for steps in (1, 2))
        slope = way * (3 * logs.survival - 4 * near + far) / (2 * step)
        errors.append(np.abs(slope / hazard - 1))
    return [
        Finding(
            "the CDF and the survival add up to 1", _worst(tails), _TOLERANCE, "Make log_cdf and log_survival agree."
        ),
        Finding(
            "the density and the hazard are slopes of the CDF",
            _worst(np.fmin(*errors)[~(step < _LEAST_STEP * np.abs(times))]),
            _TOLERANCE,
            "log_density is of the log of the exposure. Write the tails with expm1 and log1p, to keep their digits.",
        ),
    ]


def _area_under_survival(law: _Law, times: np.ndarray) -> float:
    """By Gauss-Legendre between the quantiles and the knots, and beyond the last as a power of time."""
    scale = law.model.traits.time_range
    knots = knots_until(law.stress, times[-1], _MOST_KNOTS).time
    edges = scale.link(np.union1d(times, knots[(knots > max(times[0], 0)) & (knots < times[-1])]), np)
    places = np.arange(len(edges))
    edges = np.interp(np.linspace(0, places[-1], _PANELS_BETWEEN_QUANTILES * places[-1] + 1), places, edges)
    halves = np.diff(edges)[:, None] / 2
    linked = edges[:-1, None] + halves * (_NODES + 1)
    middle = (np.exp(law.logs(scale.unlink(linked)).survival) * scale.slope(linked) * halves * _WEIGHTS).sum()
    first, last = (law.logs(times[at, None]) for at in (0, -1))
    hazard = np.exp(last.density - last.survival)[0]
    beyond = np.exp(last.survival[0]) / (hazard - 1 / times[-1])
    return float(times[0] * np.exp(first.survival[0] / 2) + middle + beyond)


def _mean_findings(law: _Law, times: np.ndarray) -> list[Finding]:
    mean = law.model.traits.time_range.unlink(to_host(_compiled_mean(law.model, law.free, law.schedule)))
    if mean == np.inf:
        return []
    error = abs(mean / _area_under_survival(law, times) - 1)
    return [Finding("the mean is the area under the survival", error, _TOLERANCE, "Correct log_mean or has_mean.")]


def _plan(law: _Law, end: float) -> Plan:
    """A few units, or batches of them, that are watched or read until `end`."""
    if law.model.traits.readings:
        return Plan([Group(_UNITS, law.stress, measure=end * np.linspace(0, 1, 4))])
    return Plan([Group(_UNITS, law.stress, TypeI(end))])


def _simulation_finding(law: _Law, tests: Data, times: np.ndarray) -> Finding:
    """Tests are independent even where the units of one are not, so the errors come from between tests."""
    rows = rows_of(tests)
    shares = np.stack([(rows.failed * (rows.time <= time)).sum(axis=1) / _UNITS for time in times])
    expected = np.exp(law.logs(times).cdf)
    spread = np.maximum(shares.std(axis=1), np.sqrt(expected * (1 - expected) / _UNITS))
    errors = (shares.mean(axis=1) - expected) / spread * np.sqrt(_TESTS)
    cure = "Lives are drawn by log_exposure_at, which must invert log_survival."
    return Finding("simulated lives follow the CDF", _worst(errors), _MOST_STANDARD_ERRORS, cure)


def _score_finding(law: _Law, tests: Data) -> Finding:
    batch = batch_of(law.model, tests)

    def scores_at(free: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled_scores(law.model, batch, free))

    scores = scores_at(law.free)
    # Where an outcome is too rare to have been drawn, the information shows the variance that the scores do not.
    nudged = [scores_at(law.free + _NUDGE * way).mean(axis=0) for way in np.eye(len(law.free))]
    information = (scores.mean(axis=0) - np.diagonal(nudged)) / _NUDGE
    spread = np.sqrt(np.fmax(scores.var(axis=0), information))
    errors = np.where(np.abs(scores.mean(axis=0)) < 1e-9, 0.0, scores.mean(axis=0) / spread * np.sqrt(_TESTS))
    # A threshold moves the edge of the density, so its score need not have mean zero.
    errors = np.delete(errors, law.model.traits.unbounded_in)
    cure = "The density must add up to the CDF for all parameters, and its range must not move with them."
    return Finding("the score has mean zero", _worst(errors), _MOST_STANDARD_ERRORS, cure)


@np.errstate(all="ignore")
def _findings(law: _Law, parameters: Mapping[str, float], seed: int) -> list[Finding]:
    quantiles = law.times(_HAZARDS)
    findings = [_quantile_finding(law, quantiles)]
    inside = np.isfinite(quantiles) & (np.abs(quantiles) > 1e-200)
    if inside.sum() < 2:
        cure = "Choose parameters and a stress at which units fail."
        return [*findings, Finding("some units fail", math.nan, 0.0, cure)]
    times = quantiles[inside]
    findings += _density_findings(law, times)
    findings += _mean_findings(law, times)

    # The test ends once most of the units that can fail have done so.
    ordinary = times[_HAZARDS[inside] < 2.0][-8:]
    tests = simulate(law.model.given, parameters, _plan(law, ordinary[-1]), replicates=_TESTS, seed=seed)
    if not law.model.traits.readings:
        findings.append(_simulation_finding(law, tests, ordinary))
    return [*findings, _score_finding(law, tests)]


@host
def check_model(
    model: Model | Life, parameters: Mapping[str, float] | None = None, at: Stress | None = None, *, seed: int = 0
) -> Summary:
    """Check that a model, or a life of your own, agrees with itself at these `parameters` under the stress `at`.

    Its quantiles, density, hazard and mean are compared with its CDF. Tests are simulated from `seed`, to see that
    their lives follow the CDF and that the score has mean zero. A life's parameters are by default its typical
    shapes, and a CustomModel's are its start. The summary has a warning for each check that failed, so
    `assert not check_model(...).warnings` makes a test.
    """
    model = Model(model) if isinstance(model, Life) else model
    require_model(model)
    parameters = typical_values(model) if parameters is None else parameters
    use = stress = as_profile(at)
    if batches := options_of(model).get("random"):
        stress = with_stress(use, use.stress | {batches: 1})
    bound = bind_to_plan(model, Plan([Group(1, stress)]))
    law = _Law(bound, bound.parameters.free_vector(parameters), stress, use_schedule(bound, use))
    try:
        findings = _findings(law, parameters, seed)
    except InputError as error:
        raise InputError(f"The model cannot be checked at these values. {error}") from None

    if bound.traits.caution:
        findings.append(Finding("the hazard is smooth", math.inf, 0.0, bound.traits.caution))
    failed = [each for each in findings if not each.passed]
    document = {
        "model": str(model),
        "parameters": dict(parameters),
        "passed": not failed,
        "checks": [
            {"check": each.check, "error": each.error, "allowed": each.allowed, "passed": each.passed}
            for each in findings
        ],
        "warnings": [f"It is not so that {each.check}: the error is {each.error:.2g}. {each.cure}" for each in failed],
    }
    rows = [[each.check, show(each.error, 2), each.allowed, "yes" if each.passed else "NO"] for each in findings]
    return Summary(document, [str(model)], [Table(["check", "worst error", "allowed", "passed"], rows)])
