"""The posterior of one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxalt.bayes import sampling as engine
from jaxalt.bayes.diagnostics import pooled_and_sorted
from jaxalt.bayes.joint_priors import Priors, given_priors
from jaxalt.bayes.pointwise import unit_log_likelihoods
from jaxalt.bayes.predictive import FailureForecast, failures_among, new_lives
from jaxalt.bayes.sampled import Sampled
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import Loss, Marginal, marginal, sorted_quantile
from jaxalt.bayes.tables import closing_notes, marginal_table, mean_warnings, quantity_table
from jaxalt.bayes.verdicts import STATUSES_WITH_DRAWS, posterior_warnings, priors_in_words, status_message
from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.fits import fit
from jaxalt.fitting.intervals.predicting import prediction_ends
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import bound_to, oriented
from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.fitting.summary.entries import place_of, prediction_table
from jaxalt.fitting.summary.missions import damage_at_use
from jaxalt.fitting.summary.results import Interval, Summary, first_of, hopeful_warnings, prediction_interval
from jaxalt.fitting.summary.summaries import describe_data, title_of
from jaxalt.fitting.summary.verdicts import extrapolation_notes
from jaxalt.model.model import Model, given_model, observed
from jaxalt.quantities.contract import Quantity, Target, target_of
from jaxalt.quantities.held_profiles import question_warnings
from jaxalt.quantities.life import Reliability
from jaxalt.quantities.places import as_quantities
from jaxalt.stress.profiles import Stress
from jaxalt.support.display import Block, Displayable, Table, blocks_of, percent
from jaxalt.support.errors import InputError, NoEstimateError

if TYPE_CHECKING:
    import pandas as pd


class Posterior(Displayable):
    """The result of `posterior`.

    Attributes:
        model: The model that was sampled.
        data: The data.
        status: "converged", "poorly_mixed", "improper" or "not_converged". With the last two there are no draws, and
            asking for a number raises NoEstimateError.
        divergences: How many steps diverged. Only the nuts and hmc samplers can.
    """

    def __init__(self, sampled: Sampled) -> None:
        self._sampled = sampled
        self._model = sampled.model
        self.model = given_model(sampled.model)
        self.data = sampled.data
        self.divergences = sampled.divergences

        values = self._values(sampled.model.parameters.names)
        # Only the diagnostics of these are read, so any level serves.
        self._parameters = marginal(values, pooled_and_sorted(values), level=0.95)
        codes = engine.status_of(sampled.joint_prior, sampled.sampling, sampled.draws, self._parameters)
        self.status: str = engine.STATUSES[codes[0]]

    @property
    def has_estimate(self) -> bool:
        """Whether there are draws."""
        return self.status in STATUSES_WITH_DRAWS

    @cached_property
    def priors(self) -> dict[str, str]:
        """Every prior in words, the default ones included."""
        return priors_in_words(self._sampled)

    @cached_property
    def message(self) -> str:
        """The status in words, with the diagnostics behind it and any remedy."""
        return status_message(self._sampled, self.status, self._parameters)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to beware of in the data, the chains and the default priors."""
        return posterior_warnings(self._sampled, self.status)

    @host
    def _values(self, quantities: Sequence[Quantity | str]) -> Float[np.ndarray, "1 quantities chains draws"]:
        targets = [target_of(self._model, quantity) for quantity in quantities]
        return engine.values_of(self._model, targets, self._sampled.free)

    @host
    def _target(self, quantity: Quantity | str) -> Target:
        return oriented(self._model, target_of(self._model, quantity), self._sampled.pooled)

    def draws(self, quantity: Quantity | str) -> Float[np.ndarray, "chains draws"]:
        """Evaluate a quantity at every draw.

        Args:
            quantity: A quantity, or a parameter's name.

        Returns:
            An array of shape (chains, draws).
        """
        if not self.has_estimate:
            raise NoEstimateError(self.message)
        values = self._values([quantity])[0, 0]
        share_missing = np.isnan(values).mean()
        if share_missing:
            refusal = target_of(self._model, quantity).refusal
            if refusal:
                raise InputError(f"At {share_missing:.2%} of the draws: {refusal}")
        return values

    def marginal(self, quantity: Quantity | str, *, level: float = 0.95, side: str = "both") -> Marginal:
        """Summarise one quantity's posterior.

        Args:
            quantity: A quantity, or a parameter's name.
            level: The probability that each credible interval holds.
            side: "both"; or "lower", "upper" or "safe" (the conservative side) for one bound, with NaN for the other.

        Returns:
            A record of `mean`, `median` and `sd`; `lower` and `upper`, with equal tails; `hpd_lower` and `hpd_upper`,
            the shortest interval; and the diagnostics `rhat`, `ess`, `ess_tail` and `mcse`.
        """
        side = Request(level=level, side=side).side_of(self._target(quantity))
        draws = self.draws(quantity)
        figures = marginal(draws, pooled_and_sorted(draws), level, side)
        return Marginal._make(float(figure) for figure in figures)

    @host
    def predict(self, quantity: Quantity, *, level: float = 0.95, side: str = "both") -> Interval:
        """Give a prediction interval, which allows for chance as well as for the uncertainty of the parameters.

        Args:
            quantity: A `NextLife` or a `FailuresWithin`.
            level: The probability that the outcome falls in the interval.
            side: "both"; or "lower", "upper" or "safe" for one bound.

        Returns:
            The interval, whose estimate is the quantity's posterior median.
        """
        request = Request(level=level, side=side)
        median = np.median(self.draws(quantity))

        def credible_bounds(
            targets: Sequence[Target], requests: Sequence[Request]
        ) -> Float[np.ndarray, "1 targets requests"]:
            ordered = pooled_and_sorted(engine.values_of(self._model, targets, self._sampled.free))
            shares = [np.nanmax(one_sided.chances(targets[:1])) for one_sided in requests]
            return np.stack([sorted_quantile(ordered, share) for share in shares], axis=2)

        ends = prediction_ends(self._model, quantity, request, credible_bounds)
        intervals = prediction_interval(target_of(self._model, quantity), np.array([median]), ends, request)
        return replace(first_of(intervals), method="posterior")

    def estimate(
        self, quantity: Quantity | str, loss: str = "squared", *, c: float | None = None, weight: float = 0.0
    ) -> float:
        """Give a Bayes estimate.

        Args:
            quantity: A quantity, or a parameter's name.
            loss: "squared" for the mean, "absolute" for the median, "linex", or "entropy" for general entropy loss.
            c: The asymmetry of the last two, which is not zero. Above zero, an overestimate costs more.
            weight: From 0 to 1. It balances the squared or linex loss towards the maximum-likelihood estimate.

        Returns:
            The value with the least posterior expected loss.
        """
        rule = Loss(kind=loss, c=c, weight=weight)
        ordered = pooled_and_sorted(self.draws(quantity))
        if loss == "entropy" and ordered[0] < 0:
            raise InputError("Entropy loss is for a positive quantity, and this one has negative draws. Use linex.")
        mle = np.nan
        if weight:
            fitted = fit(self.model, self.data, fixed=self._sampled.fixed, bounds=self._sampled.bounds)
            mle = fitted.estimate(quantity)
        return float(rule.estimate(ordered, mle))

    def predictive_life(self, at: Stress | None = None, *, seed: int = 0) -> Float[np.ndarray, "chains draws"]:
        """Draw the life of one new unit for every draw of the parameters.

        Args:
            at: The use stress, constant or a profile. None suits a model without stresses.
            seed: Picks the random numbers.

        Returns:
            An array of shape (chains, draws).
        """
        shape = self.draws(self._model.parameters.names[0]).shape
        return new_lives(self._sampled, at, seed).reshape(shape)

    def predictive_failures(
        self, units: int, time: float, at: Stress | None = None, *, level: float = 0.95, age: float = 0.0
    ) -> FailureForecast:
        """Forecast the failures in a fleet, allowing for chance as well as for the uncertainty of the parameters.

        Args:
            units: How many units are in service.
            time: The further time within which failures are counted.
            at: The use stress, constant or a profile. None suits a model without stresses.
            level: The probability that the count falls in the interval.
            age: The age that all the units have reached.

        Returns:
            A record of the `mean` number of failures, and the `lower` and `upper` ends of a prediction interval.
        """
        reliabilities = self.draws(Reliability(time, at, age=age))
        return failures_among(units, reliabilities, level, "both")

    def _document(self, level: float) -> dict[str, Any]:
        """The summary's JSON, before any figure is in it."""
        return {
            "status": self.status,
            "message": self.message,
            "warnings": list(self.warnings),
            "parameters": {},
            "predictions": [],
            "priors": self.priors,
            "divergences": self.divergences,
            "level": level,
            **asdict(self._sampled.sampling),
            "seed": self._sampled.seed,
            **describe_data(self._model, self.data),
        }

    def summary(self, quantities: Sequence[Quantity] = (), *, level: float = 0.95, side: str = "both") -> Summary:
        """Report the parameters and some quantities, each with its `marginal`.

        Args:
            quantities: What to report besides the parameters.
            level: The probability that each interval holds.
            side: "both"; or "lower", "upper" or "safe" for one bound.

        Returns:
            A `Summary`, which prints as tables. Without draws, it has only the status and the priors.
        """
        Request(level=level, side=side)  # Refuses a bad level or side, even where there are no draws.
        model = self._model
        quantities = with_each_mode(model.modes, as_quantities(quantities))
        quantity_names = [target_of(model, quantity).name for quantity in quantities]
        document = self._document(level)
        opening: list[Block] = [f"{title_of(model, self.data)}\n{self.status}: {self.message}"]
        priors = Table(["prior on", "prior"], list(self.priors.items()), labels=2)
        if not self.has_estimate:
            return Summary(document, opening, [priors])

        parameters = {name: self.marginal(name, level=level, side=side) for name in model.parameters.names}
        results = [self.marginal(quantity, level=level, side=side) for quantity in quantities]
        document["parameters"] = {name: result._asdict() for name, result in parameters.items()}
        for quantity, name, result in zip(quantities, quantity_names, results, strict=True):
            document["predictions"].append({"quantity": name} | result._asdict() | place_of(quantity))
            target = self._target(quantity)
            cautions = [*hopeful_warnings(target, side), *question_warnings(target, result.median)]
            document["warnings"] += [caution for caution in cautions if caution not in document["warnings"]]
            document["warnings"] += mean_warnings(name, result)

        tables: list[Block] = []
        if quantities:
            tables.append(quantity_table(model, quantities, quantity_names, results, level))
        tables.append(marginal_table("parameter", list(parameters), list(parameters.values()), level))
        tables += prediction_table(
            model, quantities, document["predictions"], partial(self.predict, level=level, side=side)
        )
        damage = damage_at_use(model, self._sampled.free.mean(axis=(0, 1, 2)), quantities)
        document |= damage.document
        tables += damage.blocks
        document["extrapolation"] = extrapolation_notes(model, self.data, quantities)
        notes = closing_notes(self._sampled, quantities, document["extrapolation"])
        return Summary(document, opening, [*tables, priors, notes])

    def _named_draws(self, quantities: Sequence[Quantity]) -> dict[str, Float[np.ndarray, "chains draws"]]:
        wanted = (*self._model.parameters.names, *as_quantities(quantities))
        named = {target_of(self._model, quantity).name: self.draws(quantity) for quantity in wanted}
        if len(named) < len(wanted):
            raise InputError("Two quantities have the same name. Give each its own, with name=.")
        return named

    def to_frame(self, quantities: Sequence[Quantity] = ()) -> "pd.DataFrame":
        """Give the draws as a pandas table.

        Args:
            quantities: What to evaluate at each draw besides the parameters.

        Returns:
            A row for each draw: `chain`, `draw`, the parameters and these quantities.
        """
        import pandas as pd

        chain, draw = np.indices(self._sampled.draws.diverged[0].shape)
        columns = {"chain": chain, "draw": draw} | self._named_draws(quantities)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def to_arviz(self, quantities: Sequence[Quantity] = ()) -> Any:
        """Give the draws to ArviZ (the `arviz` extra).

        A "/" in a name becomes " per ". A row of several like units is as many observations, so that `loo` leaves
        out one unit at a time.

        Args:
            quantities: What to evaluate at each draw besides the parameters.

        Returns:
            ArviZ's container, with the draws, each unit's log-likelihood and the sampler's record.
        """
        try:
            import arviz
        except ImportError:
            raise InputError('ArviZ is not installed. Install the extra: pip install "jaxalt[arviz]".') from None
        named = self._named_draws(quantities)
        renamed = {name.replace("/", " per "): draws for name, draws in named.items()}
        if len(renamed) < len(named):
            raise InputError('Two names differ only in "/" and " per ", which ArviZ cannot tell apart. Rename one.')

        sampled = self._sampled
        sample_stats = {"diverging": sampled.draws.diverged[0]}
        if sampled.sampling.hamiltonian:
            sample_stats["energy"] = sampled.draws.energy[0]
        groups = {"posterior": renamed, "sample_stats": sample_stats}
        pointwise = unit_log_likelihoods(self._model, self.data, sampled.free[0])
        if pointwise is not None:
            groups["log_likelihood"] = {"life": pointwise}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary())


def sampled_in(result: Posterior) -> Sampled:
    return result._sampled


def forecast_summary(
    posterior: Posterior, units: int, reliabilities: Sequence[Reliability], level: float, side: str
) -> Summary:
    """The failures among so many units, by each of these reliabilities."""
    rows = []
    entries = []
    for reliability in reliabilities:
        forecast = failures_among(units, posterior.draws(reliability), level, side)
        rows.append((reliability.time, forecast.mean, forecast.lower, forecast.upper))
        entries.append({"time": reliability.time} | forecast._asdict())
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
    """Sample the posterior of one data set.

    Args:
        model: The model.
        data: The data.
        priors: Maps parameter names or quantities to priors, as in `{"temp_c": "normal(0.7, 0.2)"}`. Weak, unit-free
            defaults complete them.
        fixed: Parameters to hold at these values.
        bounds: A pair (low, high) for some parameters, with None for an open end.
        sampler: "nuts", "hmc", "independence", "random-walk" or "gibbs".
        chains: The number of chains.
        draws: The draws that each chain keeps.
        warmup: The steps that each chain takes before those, to tune the sampler.
        seed: Picks the random numbers.

    Returns:
        The posterior. Its `status` says whether the chains mixed.

    >>> import jaxalt as alt
    >>> model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")])
    >>> result = alt.posterior(model, alt.example("motorettes"), sampler="independence")
    >>> result.draws("shape").shape
    (4, 2000)
    """
    # Anything but data is refused by `bound_to`, in better words.
    if isinstance(data, list | tuple) or getattr(data, "replicates", None) is not None:
        raise InputError("These are several data sets. Use posterior_many, or pick one by its index.")
    fixed = fixed or {}
    bounds = bounds or {}
    data = observed(model, data)
    bound = bound_to(model, data)
    sampling = Sampling(sampler=sampler, chains=chains, draws=draws, warmup=warmup)
    given = given_priors(bound, priors)
    batch = batch_of(bound, data)
    joint_prior = engine.joint_prior_for(bound, batch, given, fixed, bounds)
    drawn = engine.over_posteriors(
        bound, joint_prior, batch, sampling, seed, numbers=np.zeros(1, int), reduce=lambda block, _: block
    )
    sampled = Sampled(
        model=bound,
        data=data,
        given=given,
        joint_prior=joint_prior,
        fixed=fixed,
        bounds=bounds,
        sampling=sampling,
        seed=seed,
        draws=drawn,
    )
    return Posterior(sampled)
