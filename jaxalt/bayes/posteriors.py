"""The posterior of one data set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxalt.bayes import sampling as engine
from jaxalt.bayes.joint_priors import GivenPrior, JointPrior, Priors, given_priors
from jaxalt.bayes.pointwise import unit_log_likelihoods
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import Loss, Marginal, marginal, pooled_and_sorted, sorted_quantile
from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.fitting.fits import fit
from jaxalt.fitting.intervals.predicting import prediction_ends
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.intervals.resampling import POSTERIOR_STREAM
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import bound_to, oriented
from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.fitting.summary.entries import place_of, prediction_table
from jaxalt.fitting.summary.oversights import oversights
from jaxalt.fitting.summary.results import Interval, Summary, first_of, hopeful_warnings, prediction_interval
from jaxalt.fitting.summary.summaries import describe_data, title_of
from jaxalt.fitting.summary.verdicts import data_warnings, extrapolation_notes
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import time_at
from jaxalt.model.model import Model
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL, Parameter
from jaxalt.model.priors import is_proper
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.life import (
    Quantity,
    Reliability,
    Target,
    as_quantities,
    describe_use,
    question_warnings,
    target_of,
)
from jaxalt.simulation.streams import stream
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Stress
from jaxalt.support.display import Block, Displayable, Table, blocks_of, counted, percent, show
from jaxalt.support.errors import InputError, NoEstimateError, listed, require_count, require_number

if TYPE_CHECKING:
    import pandas as pd


class FailureForecast(NamedTuple):
    """The expected number of failures, and a prediction interval for the number itself."""

    mean: float
    lower: int
    upper: int


def _lives(model: BoundModel, schedule: Schedule, free: Array, hazard: Array) -> Array:
    return jax.vmap(lambda point, own: time_at(model, point, schedule, own[None])[0])(free, hazard)


_compiled_lives = compiled(_lives)


def _default_family(model: BoundModel, parameter: Parameter) -> str:
    scale = {"level": model.traits.time_range, "slope": REAL, "shape": parameter.range}[parameter.role]
    return {POSITIVE: "lognormal", CHANCE: "logit-normal"}.get(scale, "normal")


class Posterior(Displayable):
    """The result of `posterior`. `status` is "converged", "poorly_mixed", "improper" or "not_converged". With the
    last two there are no draws, and asking for a number raises NoEstimateError."""

    def __init__(
        self,
        model: BoundModel,
        data: Data,
        given: list[GivenPrior],
        joint_prior: JointPrior,
        draws: engine.Draws,
        settings: dict[str, Any],
    ) -> None:
        self._model, self.model, self.data = model, model.given, data
        self._given, self._joint_prior, self._draws, self._settings = given, joint_prior, draws, settings
        values = self._values(model.parameters.names)
        self._checks = marginal(values, pooled_and_sorted(values), 0.95)
        self.status: str = engine.STATUSES[engine.status_of(joint_prior, settings["sampling"], draws, self._checks)[0]]
        self.divergences = int(draws.diverged.sum())

    @property
    def has_estimate(self) -> bool:
        return self.status in ("converged", "poorly_mixed")

    @host
    def _values(self, quantities: Sequence[Quantity | str]) -> np.ndarray:
        return engine.values_of(self._model, [target_of(self._model, each) for each in quantities], self._draws.free)

    @property
    def _flat_draws(self) -> np.ndarray:
        return self._draws.free.reshape(-1, len(self._model.parameters))

    @host
    def _target(self, quantity: Quantity | str) -> Target:
        return oriented(self._model, target_of(self._model, quantity), self._flat_draws)

    def _coordinate_names(self) -> list[str]:
        """What the default priors are on, which are also the sampler's coordinates."""
        return [each.centred or each.name for each in self._model.parameters]

    @cached_property
    def priors(self) -> dict[str, str]:
        """Every prior in words, the default ones included."""
        defaults, names = self._draws.approximation.defaults, self._coordinate_names()
        words = {each.target.name: str(each.prior) for each in self._given}
        for index in self._joint_prior.defaults:
            numbers = f"{defaults.mean[0, index]:.4g}, {defaults.sd[0, index]:.4g}"
            words[names[index]] = (
                f"{_default_family(self._model, self._model.parameters.entries[index])}({numbers}), by default"
            )
        return words

    @cached_property
    def message(self) -> str:
        checks, moving = self._checks, list(self._joint_prior.moving)
        if self.status == "improper":
            names, tails = self._coordinate_names(), self._draws.approximation.open_tails[0]
            ways = listed(names[index] for index, ends in zip(moving, tails, strict=True) if ends.any())
            loose = listed(f"{each.target.name} ({each.prior})" for each in self._given if not is_proper(each.prior))
            return (
                f"The posterior is improper: its mass does not run out along {ways}, so it has no mean and no "
                f"intervals. Give a proper prior for {loose}, and see how much the answer depends on it."
            )
        if self.status == "not_converged":
            return "No parameters were found that both the priors and the data allow. Check the priors and bounds."
        rhat, ess = np.max(checks.rhat[0, moving]), np.min(np.minimum(checks.ess, checks.ess_tail)[0, moving])
        figures = f"R-hat is at most {rhat:.3f}, with at least {np.nan_to_num(ess):,.0f} effective draws"
        wanted = f"at most {engine.MOST_RHAT} and at least {engine.LEAST_ESS}"
        if self._settings["sampling"].hamiltonian:
            figures += f" and {counted(self.divergences, 'divergence')}"
        if self._settings["sampling"].sampler == "nuts":
            wanted += ", with next to no divergences"
        if self.status == "converged":
            return f"The chains agree: {figures}."
        return (
            f"The chains have not mixed well: {figures}. Wanted are {wanted}. "
            "Use more draws, the nuts sampler, or tighter priors."
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        warnings = data_warnings(self._model, self.data, self._settings["fixed"] or {})
        if self.has_estimate:
            warnings += oversights(self._model, np.median(self._flat_draws, axis=0), self.data)
        if self.status == "poorly_mixed":
            warnings.append("The chains have not mixed well, so these figures are not to be relied on.")
        elif self._settings["sampling"].sampler == "hmc" and self._draws.diverged.mean() > engine.MOST_DIVERGENT:
            warnings.append(
                f"{counted(self.divergences, 'step')} of hmc diverged. Check the tails against the nuts sampler."
            )
        varied, names = self._draws.approximation.defaults.varied[0], self._coordinate_names()
        if lone := [names[index] for index in self._joint_prior.defaults if not varied[index]]:
            warnings.append(
                f"The test had one stress level for {listed(lone)}, so only its default prior speaks. State one."
            )
        elif self._joint_prior.defaults and not self.data.failures:
            warnings.append(
                "With no failure, the default prior on life decides the answer, which can be several times too "
                "hopeful. State your own, or use the bounds that jaxalt fit gives."
            )
        elif self._joint_prior.defaults and self.data.failures < len(self._joint_prior.defaults):
            warnings.append(
                f"With {counted(self.data.failures, 'failure')}, the default priors shape the answer. State your own."
            )
        return tuple(warnings)

    def draws(self, quantity: Quantity | str) -> np.ndarray:
        """The quantity at every draw: (chains, draws)."""
        if not self.has_estimate:
            raise NoEstimateError(self.message)
        values = self._values([quantity])[0, 0]
        if (missing := np.isnan(values).mean()) and (refusal := target_of(self._model, quantity).refusal):
            raise InputError(f"At {missing:.2%} of the draws: {refusal}")
        return values

    def marginal(self, quantity: Quantity | str, *, level: float = 0.95, side: str = "both") -> Marginal:
        """A quantity's mean, median, credible intervals and diagnostics."""
        side = Request(level=level, side=side).side_of(self._target(quantity))
        draws = self.draws(quantity)
        return Marginal(*map(float, marginal(draws, pooled_and_sorted(draws), level, side)))

    @host
    def predict(self, quantity: Quantity, *, level: float = 0.95, side: str = "both") -> Interval:
        """A prediction interval for a `NextLife` or a `FailuresWithin`."""
        request, median = Request(level=level, side=side), np.median(self.draws(quantity))

        def doubt(targets: Sequence[Target], requests: Sequence[Request]) -> np.ndarray:
            ordered = pooled_and_sorted(engine.values_of(self._model, targets, self._draws.free))
            return np.stack([sorted_quantile(ordered, np.nanmax(r.chances(targets[:1]))) for r in requests], axis=2)

        ends = prediction_ends(self._model, quantity, request, doubt)
        found = prediction_interval(target_of(self._model, quantity), np.array([median]), ends, request)
        return replace(first_of(found), method="posterior")

    def estimate(
        self, quantity: Quantity | str, loss: str = "squared", *, c: float | None = None, weight: float = 0.0
    ) -> float:
        """The Bayes estimate under "squared", "absolute", "linex" or general "entropy" loss. The last two take `c`.

        A `weight` above 0 balances the squared or linex loss towards the maximum-likelihood estimate.
        """
        rule, ordered, mle = Loss(loss, c, weight), pooled_and_sorted(self.draws(quantity)), None
        if loss == "entropy" and ordered[0] < 0:
            raise InputError("Entropy loss is for a positive quantity, and this one has negative draws. Use linex.")
        if weight:
            mle = fit(self.model, self.data, fixed=self._settings["fixed"], bounds=self._settings["bounds"]).estimate(
                quantity
            )
        return float(rule.estimate(ordered, mle))

    def predictive_life(self, at: Stress | None = None, *, seed: int = 0) -> np.ndarray:
        """The life of one new unit at a use stress for every draw: (chains, draws)."""
        shape, free = self.draws(self._model.parameters.names[0]).shape, self._draws.free
        hazard = np.random.default_rng(stream(seed, POSTERIOR_STREAM, 1)).exponential(size=math.prod(shape))
        schedule = use_schedule(self._model, at)
        return np.asarray(_compiled_lives(self._model, schedule, free.reshape(len(hazard), -1), hazard)).reshape(shape)

    def predictive_failures(
        self, units: int, time: float, at: Stress | None = None, *, level: float = 0.95, age: float = 0.0
    ) -> FailureForecast:
        """Failures among `units` of one `age`, within a further `time`. The interval holds both chance and the
        posterior's doubt."""
        return _failures_among(units, self.draws(Reliability(time, at, age=age)), level, "both")

    def summary(self, quantities: Sequence[Quantity] = (), *, level: float = 0.95, side: str = "both") -> Summary:
        """The parameters and these quantities, each with its `marginal`."""
        Request(level=level, side=side)
        quantities, names, sampling = (
            with_each_mode(self._model.traits.modes, as_quantities(quantities)),
            self._model.parameters.names,
            self._settings["sampling"],
        )
        labels = [target_of(self._model, each).name for each in quantities]
        document: dict[str, Any] = {"status": self.status, "message": self.message, "warnings": list(self.warnings)}
        document |= {
            "parameters": {},
            "predictions": [],
            "priors": self.priors,
            "divergences": self.divergences,
            "level": level,
        }
        document |= vars(sampling) | {"seed": self._settings["seed"]} | describe_data(self._model, self.data)
        opening: list[Block] = [f"{title_of(self._model, self.data)}\n{self.status}: {self.message}"]
        priors = Table(["prior on", "prior"], list(self.priors.items()), labels=2)
        if not self.has_estimate:
            return Summary(document, opening, [priors])
        wanted: list[Quantity | str] = [*names, *quantities]
        results = [self.marginal(each, level=level, side=side) for each in wanted]
        document["parameters"] = {name: result._asdict() for name, result in zip(names, results, strict=False)}
        for quantity, label, result in zip(quantities, labels, results[len(names) :], strict=True):
            document["predictions"].append({"quantity": label} | result._asdict() | place_of(quantity))
            target = self._target(quantity)
            cautions = [*hopeful_warnings(target, side), *question_warnings(target, result.median)]
            document["warnings"] += [caution for caution in cautions if caution not in document["warnings"]]
            if math.isinf(result.mean):
                document["warnings"].append(
                    f"{label} is infinite at some draws, so it has no posterior mean. Use the median."
                )
            elif result.mcse > abs(result.mean) / 5 and result.sd > 3 * abs(result.mean) and result.lower > 0:
                document["warnings"].append(f"A few draws dominate the posterior mean of {label}. Use the median.")
        title, places = describe_use(quantities)
        labels = [
            f"{label} ({place})" if place else label
            for label, place in zip(labels, places or [""] * len(labels), strict=True)
        ]
        ends = [f"{end} {percent(level)}" for end in ("lower", "upper")]
        header = ["mean", "median", "sd", *ends, "HPD lower", "HPD upper", "R-hat", "ESS"]
        rows = [
            [
                label,
                *(show(value, 4) for value in result[:7]),
                f"{result.rhat:.3f}".replace("nan", "-"),
                show(result.ess, 1),
            ]
            for label, result in zip((*names, *labels), results, strict=True)
        ]
        tables: list[Block] = [Table([title, *header], rows[len(names) :])] if quantities else []
        tables.append(Table(["parameter", *header], rows[: len(names)]))
        tables += prediction_table(quantities, document["predictions"], partial(self.predict, level=level, side=side))
        document["extrapolation"] = extrapolation_notes(self._model, self.data, quantities)
        meanings = filter(None, (target_of(self._model, each).meaning for each in quantities))
        notes = "\n".join(
            [*document["extrapolation"], *meanings, f"Sampled by {sampling}, seed {self._settings['seed']}."]
        )
        return Summary(document, opening, [*tables, priors, notes])

    def _named_draws(self, quantities: Sequence[Quantity]) -> dict[str, np.ndarray]:
        wanted = (*self._model.parameters.names, *as_quantities(quantities))
        named = {target_of(self._model, each).name: self.draws(each) for each in wanted}
        if len(named) < len(wanted):
            raise InputError("Two quantities have the same name. Give each its own, with name=.")
        return named

    def to_frame(self, quantities: Sequence[Quantity] = ()) -> "pd.DataFrame":
        """A row for each draw: `chain`, `draw`, the parameters and these quantities."""
        import pandas as pd

        chain, draw = np.indices(self._draws.diverged.shape[1:])
        columns = {"chain": chain, "draw": draw} | self._named_draws(quantities)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def to_arviz(self, quantities: Sequence[Quantity] = ()) -> Any:
        """The draws, each row's log-likelihood and the sampler's record, for ArviZ (the `arviz` extra).

        A "/" in a name becomes " per ". A row of several like units is as many observations, so that `loo` leaves
        out one unit at a time.
        """
        try:
            import arviz
        except ImportError:
            raise InputError('ArviZ is not installed. Install the extra: pip install "jaxalt[arviz]".') from None
        named = self._named_draws(quantities)
        groups = {"posterior": {name.replace("/", " per "): draws for name, draws in named.items()}}
        if len(groups["posterior"]) < len(named):
            raise InputError('Two names differ only in "/" and " per ", which ArviZ cannot tell apart. Rename one.')
        groups["sample_stats"] = {"diverging": self._draws.diverged[0]}
        if self._settings["sampling"].hamiltonian:
            groups["sample_stats"]["energy"] = self._draws.energy[0]
        if (pointwise := unit_log_likelihoods(self._model, self.data, self._draws.free[0])) is not None:
            groups["log_likelihood"] = {"life": pointwise}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary())


def _failures_among(units: int, reliabilities: np.ndarray, level: float, side: str) -> FailureForecast:
    """An end that a one-sided bound does not ask for is none of the units, or all."""
    from bisect import bisect_left

    from scipy.special import bdtr

    units = require_count("units", units, most=2**31 - 1)
    tail = (1 - require_number("level", level, 0, 1)) / (2 if side == "both" else 1)
    failing = 1 - reliabilities.ravel()

    def count_at(share: float) -> int:
        return bisect_left(range(units), share, key=lambda count: bdtr(count, units, failing).mean())

    lower = count_at(tail) if side in ("both", "lower") else 0
    upper = units if side == "lower" else count_at(1 - tail)
    return FailureForecast(float(units * failing.mean()), lower, upper)


def forecast_summary(
    posterior: Posterior, units: int, reliabilities: Sequence[Reliability], level: float, side: str
) -> Summary:
    """The failures among so many units, by each of these reliabilities."""
    rows = [(each.time, *_failures_among(units, posterior.draws(each), level, side)) for each in reliabilities]
    entries = [dict(zip(("time", *FailureForecast._fields), row, strict=True)) for row in rows]
    age = reliabilities[0].age
    when = f"within, from age {age:g}" if age else "by time"
    header = [when, f"failures among {units:,}", f"lower {percent(level)}", f"upper {percent(level)}"]
    return Summary({"units": units, "failures": entries, "warnings": []}, [], [Table(header, rows)])


@host
def posterior(
    model: Model,
    data: Data,
    priors: Priors | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    sampler: str = "nuts",
    chains: int = 4,
    draws: int = 2000,
    warmup: int = 1000,
    seed: int = 0,
) -> Posterior:
    """Sample the posterior. `draws` and `warmup` are for each chain.

    `priors` maps parameter names or quantities to priors, as in `{"temp_c": "normal(0.7, 0.2)"}`. Weak, unit-free
    defaults complete them. `sampler` is "nuts", "hmc", "independence", "random-walk" or "gibbs".
    """
    if isinstance(data, list | tuple) or getattr(data, "replicates", None) is not None:
        raise InputError("These are several data sets. Use posterior_many, or pick one by its index.")
    bound, sampling = bound_to(model, data), Sampling(sampler, chains, draws, warmup)
    given, batch = given_priors(bound, priors), batch_of(bound, data)
    joint_prior = engine.joint_prior_for(bound, batch, given, fixed or {}, bounds or {})
    drawn = engine.over_posteriors(bound, joint_prior, batch, sampling, seed, np.zeros(1), lambda block, _: block)
    return Posterior(
        bound, data, given, joint_prior, drawn, {"fixed": fixed, "bounds": bounds, "sampling": sampling, "seed": seed}
    )


class Sampled(NamedTuple):
    """`free` is (1, chains, draws, parameters)."""

    model: BoundModel
    free: np.ndarray
    fixed: Mapping[str, float]


def sampled_in(result: Posterior) -> Sampled:
    return Sampled(result._model, result._draws.free, result._settings["fixed"] or {})
