"""Posteriors of many data sets, reduced to summaries as they are sampled."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxalt.bayes import sampling as engine
from jaxalt.bayes.diagnostics import pooled_and_sorted
from jaxalt.bayes.joint_priors import Priors, given_priors
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import Marginal, marginal
from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.many import count_statuses
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.model.model import Model, given_model, observed
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.places import as_quantities
from jaxalt.support.display import Block, Displayable
from jaxalt.support.errors import unknown


class _Reduced(NamedTuple):
    """What is kept of some data sets' draws. The fields of `table` are (sets, quantities)."""

    status: Int[np.ndarray, "sets"]
    divergences: Int[np.ndarray, "sets"]
    table: Marginal


class Posteriors(Displayable):
    """The result of `posterior_many`: arrays with an entry for each data set, NaN where it has no posterior.

    Attributes:
        model: The model that was sampled.
        divergences: How many steps diverged, for each data set.
    """

    def __init__(
        self,
        model: Model,
        quantities: Sequence[Quantity | str],
        status: Int[np.ndarray, "sets"],
        divergences: Int[np.ndarray, "sets"],
        table: Marginal,
    ) -> None:
        self.model = model
        self.divergences = divergences
        self._quantities = quantities
        self._status = status
        self._table = table

    def __len__(self) -> int:
        return len(self._status)

    @property
    def status(self) -> Shaped[np.ndarray, "sets"]:
        """For each data set, "converged", "poorly_mixed", "improper" or "not_converged"."""
        return np.array(engine.STATUSES)[self._status]

    @property
    def status_counts(self) -> dict[str, int]:
        """How many data sets have each status."""
        return count_statuses(self._status, engine.STATUSES)

    def marginal(self, quantity: Quantity | str) -> Marginal:
        """Summarise one quantity's posteriors.

        Args:
            quantity: A parameter's name; or one of the quantities that `posterior_many` was given, or its name.

        Returns:
            The record of `Posterior.marginal`, whose fields are here arrays with an entry for each data set.
        """
        names = [kept if isinstance(kept, str) else kept.name for kept in self._quantities]
        if quantity in self._quantities:
            index = self._quantities.index(quantity)
        elif isinstance(quantity, str) and quantity in names:
            index = names.index(quantity)
        else:
            raise unknown("quantity", getattr(quantity, "name", quantity), names)
        return Marginal._make(field[:, index] for field in self._table)

    def _blocks(self) -> list[Block]:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.status_counts.items())
        return [f"{len(self):,} posteriors of {self.model}: {counts}"]


@host
@always_compiled()
def posterior_many(
    model: Model,
    data: Data | Sequence[Data],
    priors: Priors | None = None,
    *,
    quantities: Sequence[Quantity] = (),
    level: float = 0.95,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    sampler: str = "independence",
    chains: int = 4,
    draws: int = 2000,
    warmup: int = 400,
    seed: int = 0,
) -> Posteriors:
    """Sample the posteriors of many data sets. Only summaries are kept, so memory stays bounded.

    Args:
        model: The model of every data set.
        data: A batch of data sets, as `simulate` gives with `replicates`, or a list of them.
        priors: As in `posterior`.
        quantities: What to summarise besides the parameters.
        level: The probability that each credible interval holds.
        fixed: Parameters to hold at these values.
        bounds: A pair (low, high) for some parameters, with None for an open end.
        sampler: "independence", "nuts", "hmc", "random-walk" or "gibbs".
        chains: The number of chains for each data set.
        draws: The draws that each chain keeps.
        warmup: The steps that each chain takes before those, to tune the sampler.
        seed: Picks the random numbers.

    Returns:
        The status and the summaries of each data set.
    """
    Request(level=level)  # Refuses a bad level before any work.
    data = observed(model, data)
    bound = bound_to(model, data)
    sampling = Sampling(sampler=sampler, chains=chains, draws=draws, warmup=warmup)
    wanted = [*bound.parameters.names, *as_quantities(quantities)]
    batch = batch_of(bound, data)
    targets = [target_of(bound, quantity) for quantity in wanted]
    joint_prior = engine.joint_prior_for(bound, batch, given_priors(bound, priors), fixed or {}, bounds or {})

    def reduce(block: engine.Draws, _: slice) -> _Reduced:
        values = engine.values_of(bound, targets, block.free)
        table = marginal(values, pooled_and_sorted(values), level)
        status = engine.status_of(joint_prior, sampling, block, table)
        return _Reduced(status=status, divergences=block.diverged.sum(axis=(1, 2)), table=table)

    reduced = engine.over_posteriors(bound, joint_prior, batch, sampling, seed, np.arange(batch.size), reduce)
    return Posteriors(given_model(bound), wanted, reduced.status, reduced.divergences, reduced.table)
