"""Whether a model agrees with itself: its density, quantiles, mean, simulation and likelihood against its CDF."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data, rows_of
from jaxalt.distributions.base import Life
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.catalogue import typical_values
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import mean_life
from jaxalt.model.model import Model, given_model, options_of, require_model
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.observations.lives import Lives
from jaxalt.model.schedules import use_schedule
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.simulation.simulator import simulate
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Profile, Stress, as_cycle, as_profile, knots_until, with_stress
from jaxalt.support.display import Table, show
from jaxalt.support.errors import InputError

# The distribution is checked at these cumulative hazards: from one unit in a million failed, to all but one in a
# million.
_HAZARDS = np.geomspace(1e-6, 14.0, 48)
# A quantile nearer to 0 than this belongs to units that have failed from the start.
_ZERO_TIME = 1e-200
# Times that stand in for quantiles of 0 and infinity, at which a model can still be evaluated.
_EARLY_TIME = 1e-60
_LATE_TIME = 1e60
# Below this log CDF, a sum with the survival would hide the CDF's relative error.
_LOWER_TAIL_LOG_CDF = -1

# A finite difference takes this share of the time over which the cumulative hazard grows by a factor of e.
_STEP = 1e-4
# A step that is a smaller share of its time is lost in rounding.
_LEAST_STEP = 1e-9
# Under a profile that repeats, a step must be much shorter than any segment.
_LEAST_STEPS_IN_A_SEGMENT = 100

# The quadrature of the survival, which must be much finer than the tolerance.
_PANELS_BETWEEN_QUANTILES = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A profile that repeats has knots without end.
_MOST_KNOTS = 2000
# Times go in blocks of one size, so that they share a compiled program.
_TIMES_AT_ONCE = 256

# Many small tests are simulated, since standard errors come from between tests.
_TESTS = 400
# As a share of the test's length.
_SHORT_CYCLE = 1e-7
_UNITS = 8
# A simulated test ends before this cumulative hazard, once most of the units that can fail have done so.
_END_HAZARD = 2.0
# Simulated lives are compared with the CDF at the last few quantiles, where failures are not rare.
_TIMES_COMPARED = 8
# The step in a parameter for the finite difference of the score.
_NUDGE = 1e-7
# A smaller mean score is rounding, as for a parameter that has no effect.
_ZERO_SCORE = 1e-9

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
    """The logs of these functions, in the shape of the times."""

    survival: Float[np.ndarray, "*times"]
    cdf: Float[np.ndarray, "*times"]
    density: Float[np.ndarray, "*times"]


def _logs(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "times"]
) -> Float[Array, "3 times"]:
    chances = model.chances_at(free, repeated(schedule, len(time)), time)
    return jnp.stack([chances.log_survival(), chances.log_cdf(), chances.log_density()])


def _lives(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, hazard: Float[Array, "times"]
) -> Float[Array, "times"]:
    return model.life_at(free, repeated(schedule, len(hazard)), hazard)


def _scores(model: BoundModel, batch: Batch, free: Float[Array, "parameters"]) -> Float[Array, "sets parameters"]:
    def score(index: Int[Array, ""]) -> Float[Array, "parameters"]:
        return jax.jacfwd(model.log_likelihood)(free, batch.sample(model, index))

    return jax.lax.map(score, jnp.arange(batch.size))


_compiled_logs = compiled(_logs)
_compiled_lives = compiled(_lives)
_compiled_mean = compiled(mean_life)
_compiled_scores = compiled(_scores)


@dataclass(frozen=True)
class _Distribution:
    """A model's life at one set of parameters, under one stress."""

    model: BoundModel
    free: Float[np.ndarray, "parameters"]
    stress: Profile
    schedule: Schedule

    def logs(self, time: Float[np.ndarray, "*times"]) -> _Logs:
        block_count = math.ceil(time.size / _TIMES_AT_ONCE)
        blocks = np.resize(time, (block_count, _TIMES_AT_ONCE))
        by_block = [_compiled_logs(self.model, self.free, self.schedule, block) for block in blocks]
        padded = np.concatenate(by_block, axis=1)
        survival, cdf, density = padded[:, : time.size].reshape(3, *time.shape)
        return _Logs(survival=survival, cdf=cdf, density=density)

    def times(self, hazard: Float[np.ndarray, "times"]) -> Float[np.ndarray, "times"]:
        on_link_scale = to_host(_compiled_lives(self.model, self.free, self.schedule, hazard))
        return self.model.traits.time_range.unlink(on_link_scale)


def _worst(errors: Float[np.ndarray, "errors"]) -> float:
    return float(np.abs(errors).max(initial=0.0))


def _quantile_finding(distribution: _Distribution, times: Float[np.ndarray, "times"]) -> Finding:
    """A quantile may be infinite if so many never fail, and next to 0 if so many have failed from the start."""
    never = times == np.inf
    at_once = (times >= 0) & (times < _ZERO_TIME)
    safe_times = np.where(never, _LATE_TIME, np.where(at_once, _EARLY_TIME, times))
    hazard_ratio = -distribution.logs(safe_times).survival / _HAZARDS
    # At an infinite quantile the hazard may fall short, and at one of 0 it may overshoot.
    hazard_ratio = np.select([never, at_once], [np.maximum(hazard_ratio, 1), np.minimum(hazard_ratio, 1)], hazard_ratio)
    return Finding(
        check="the quantiles invert the CDF",
        error=_worst(hazard_ratio - 1),
        allowed=_TOLERANCE,
        cure="log_exposure_at must invert log_survival, which must fall from 0 and never rise.",
    )


def _total_finding(logs: _Logs) -> Finding:
    total = np.exp(logs.cdf) + np.exp(logs.survival)
    lower_tail_errors = logs.cdf - np.log(-np.expm1(logs.survival))
    errors = np.where(logs.cdf < _LOWER_TAIL_LOG_CDF, lower_tail_errors, total - 1)
    return Finding(
        check="the CDF and the survival add up to 1",
        error=_worst(errors),
        allowed=_TOLERANCE,
        cure="Make log_cdf and log_survival agree.",
    )


def _density_finding(distribution: _Distribution, times: Float[np.ndarray, "times"], logs: _Logs) -> Finding:
    hazard = np.exp(logs.density - logs.survival)
    step = _STEP * np.minimum(-logs.survival / hazard, np.abs(times))
    if distribution.stress.repeat:
        durations = np.diff(distribution.stress.time)
        step = np.minimum(step, durations[durations > 0].min() / _LEAST_STEPS_IN_A_SEGMENT)

    def one_sided_errors(sign: int) -> Float[np.ndarray, "times"]:
        near = distribution.logs(times + sign * step).survival
        far = distribution.logs(times + sign * 2 * step).survival
        slope = sign * (3 * logs.survival - 4 * near + far) / (2 * step)
        return np.abs(slope / hazard - 1)

    # A step may straddle a jump in the hazard, but then the step on the other side does not.
    errors = np.fmin(one_sided_errors(-1), one_sided_errors(1))
    lost_in_rounding = step < _LEAST_STEP * np.abs(times)
    return Finding(
        check="the density and the hazard are slopes of the CDF",
        error=_worst(errors[~lost_in_rounding]),
        allowed=_TOLERANCE,
        cure="log_density is of the log of the exposure. Write the tails with expm1 and log1p, to keep their digits.",
    )


def _panel_edges(distribution: _Distribution, times: Float[np.ndarray, "times"]) -> Float[np.ndarray, "edges"]:
    """On the link scale of time. Every quantile and knot is an edge, so that no panel holds a kink."""
    knots = knots_until(distribution.stress, times[-1], _MOST_KNOTS).time
    inner_knots = knots[(knots > max(times[0], 0)) & (knots < times[-1])]
    coarse_edges = distribution.model.traits.time_range.link(np.union1d(times, inner_knots), np)
    positions = np.arange(len(coarse_edges))
    fine_positions = np.linspace(0, positions[-1], _PANELS_BETWEEN_QUANTILES * positions[-1] + 1)
    return np.interp(fine_positions, positions, coarse_edges)


def _area_under_survival(distribution: _Distribution, times: Float[np.ndarray, "times"]) -> float:
    """By Gauss-Legendre between the quantiles and the knots, and beyond the last as a power of time."""
    time_range = distribution.model.traits.time_range
    edges = _panel_edges(distribution, times)
    half_widths = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half_widths * (_NODES + 1)
    survival = np.exp(distribution.logs(time_range.unlink(nodes)).survival)
    middle = (survival * time_range.slope(nodes) * half_widths * _WEIGHTS).sum()

    first = distribution.logs(times[:1])
    before = times[0] * np.exp(first.survival[0] / 2)

    last = distribution.logs(times[-1:])
    last_hazard = np.exp(last.density - last.survival)[0]
    beyond = np.exp(last.survival[0]) / (last_hazard - 1 / times[-1])
    return float(before + middle + beyond)


def _mean_findings(distribution: _Distribution, times: Float[np.ndarray, "times"]) -> list[Finding]:
    on_link_scale = to_host(_compiled_mean(distribution.model, distribution.free, distribution.schedule))
    mean = distribution.model.traits.time_range.unlink(on_link_scale)
    if mean == np.inf:
        return []
    finding = Finding(
        check="the mean is the area under the survival",
        error=abs(mean / _area_under_survival(distribution, times) - 1),
        allowed=_TOLERANCE,
        cure="Correct log_mean or has_mean.",
    )
    return [finding]


def _simulation_finding(distribution: _Distribution, tests: Data, times: Float[np.ndarray, "times"]) -> Finding:
    """Tests are independent even where the units of one are not, so the errors come from between tests."""
    rows = rows_of(tests)
    shares_failed = np.stack([(rows.failed * (rows.time <= time)).sum(axis=1) / _UNITS for time in times])
    expected = np.exp(distribution.logs(times).cdf)
    binomial_sd = np.sqrt(expected * (1 - expected) / _UNITS)
    sd = np.maximum(shares_failed.std(axis=1), binomial_sd)
    errors = (shares_failed.mean(axis=1) - expected) / sd * np.sqrt(_TESTS)
    return Finding(
        check="simulated lives follow the CDF",
        error=_worst(errors),
        allowed=_MOST_STANDARD_ERRORS,
        cure="Lives are drawn by log_exposure_at, which must invert log_survival.",
    )


def _score_finding(distribution: _Distribution, tests: Data) -> Finding:
    model = distribution.model
    batch = batch_of(model, tests)

    def scores_at(free: Float[np.ndarray, "parameters"]) -> Float[np.ndarray, "sets parameters"]:
        return np.asarray(_compiled_scores(model, batch, free))

    scores = scores_at(distribution.free)
    mean_score = scores.mean(axis=0)
    # Where an outcome is too rare to have been drawn, the information shows the variance that the scores do not.
    directions = np.eye(len(distribution.free))
    nudged_means = [scores_at(distribution.free + _NUDGE * direction).mean(axis=0) for direction in directions]
    information = (mean_score - np.diagonal(nudged_means)) / _NUDGE
    sd = np.sqrt(np.fmax(scores.var(axis=0), information))
    errors = np.where(np.abs(mean_score) < _ZERO_SCORE, 0.0, mean_score / sd * np.sqrt(_TESTS))
    # A threshold moves the edge of the density, so its score need not have mean zero.
    errors = np.delete(errors, model.traits.unbounded_in)
    return Finding(
        check="the score has mean zero",
        error=_worst(errors),
        allowed=_MOST_STANDARD_ERRORS,
        cure="The density must add up to the CDF for all parameters, and its range must not move with them.",
    )


@np.errstate(all="ignore")
def _findings(distribution: _Distribution, parameters: Mapping[str, float], seed: int) -> list[Finding]:
    quantiles = distribution.times(_HAZARDS)
    findings = [_quantile_finding(distribution, quantiles)]
    usable = np.isfinite(quantiles) & (np.abs(quantiles) > _ZERO_TIME)
    if usable.sum() < 2:
        cure = "Choose parameters and a stress at which units fail."
        findings.append(Finding(check="some units fail", error=math.nan, allowed=0.0, cure=cure))
        return findings

    times = quantiles[usable]
    logs = distribution.logs(times)
    findings.append(_total_finding(logs))
    findings.append(_density_finding(distribution, times, logs))
    findings += _mean_findings(distribution, times)

    times_in_test = times[_HAZARDS[usable] < _END_HAZARD]
    # No test runs under a mission, but a mission is the limit of short cycles.
    on_test = as_cycle(distribution.stress, length=_SHORT_CYCLE * times_in_test[-1])
    plan = design_of(distribution.model).trial_plan(_UNITS, on_test, times_in_test[-1])
    tests = simulate(given_model(distribution.model), parameters, plan, replicates=_TESTS, seed=seed)
    if isinstance(observation_of(distribution.model), Lives):
        findings.append(_simulation_finding(distribution, tests, times_in_test[-_TIMES_COMPARED:]))
    findings.append(_score_finding(distribution, tests))
    return findings


def _summary(model: Model, parameters: Mapping[str, float], findings: list[Finding]) -> Summary:
    checks = []
    warnings = []
    rows = []
    for finding in findings:
        checks.append(
            {"check": finding.check, "error": finding.error, "allowed": finding.allowed, "passed": finding.passed}
        )
        verdict = "yes" if finding.passed else "NO"
        rows.append([finding.check, show(finding.error, 2), finding.allowed, verdict])
        if not finding.passed:
            warnings.append(f"It is not so that {finding.check}: the error is {finding.error:.2g}. {finding.cure}")
    document = {
        "model": str(model),
        "parameters": dict(parameters),
        "passed": not warnings,
        "checks": checks,
        "warnings": warnings,
    }
    return Summary(document, [str(model)], [Table(["check", "worst error", "allowed", "passed"], rows)])


@host
def check_model(
    model: Model | Life, parameters: Mapping[str, float] | None = None, at: Stress | None = None, *, seed: int = 0
) -> Summary:
    """Check that a model, or a life distribution of your own, agrees with itself.

    Its quantiles, density, hazard and mean are compared with its CDF. Tests are simulated, to see that their lives
    follow the CDF and that the score has mean zero.

    Args:
        model: The model, or a life distribution alone.
        parameters: The values to check at, by name. A life's are by default its typical shapes, and a CustomModel's
            are its start.
        at: The stress or profile to check under, if the model has stresses.
        seed: Seeds the simulated tests.

    Returns:
        A summary with a warning for each check that failed, so `assert not check_model(...).warnings` makes a test.
    """
    if isinstance(model, Life):
        model = Model(model)
    require_model(model)
    if parameters is None:
        parameters = typical_values(model)

    use = as_profile(at)
    stress = use
    if batch_column := options_of(model).get("random"):
        stress = with_stress(use, use.stress | {batch_column: 1})
    bound = bind_to_plan(model, Plan([Group(1, as_cycle(stress))]))
    distribution = _Distribution(
        model=bound, free=bound.parameters.free_vector(parameters), stress=stress, schedule=use_schedule(bound, use)
    )
    try:
        findings = _findings(distribution, parameters, seed)
    except InputError as error:
        raise InputError(f"The model cannot be checked at these values. {error}") from None

    if bound.traits.caution:
        findings.append(Finding(check="the hazard is smooth", error=math.inf, allowed=0.0, cure=bound.traits.caution))
    return _summary(model, parameters, findings)
