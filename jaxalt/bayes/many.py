"""Posteriors of many data sets, reduced to summaries as they are sampled."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxalt.bayes import sampling as engine
from jaxalt.bayes.joint_priors import Priors, given_priors
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import Marginal, marginal, pooled_and_sorted
from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.compiler import host
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.many import count_statuses
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.model.model import Model
from jaxalt.quantities.life import Quantity, as_quantities, target_of
from jaxalt.support.display import Block, Displayable
from jaxalt.support.errors import unknown


class Posteriors(Displayable):
    """The result of `posterior_many`: arrays with an entry for each data set, NaN where it has no posterior."""

    def __init__(
        self,
        model: Model,
        quantities: Sequence[Quantity | str],
        status: np.ndarray,
        divergences: np.ndarray,
        table: Marginal,
    ) -> None:
        self.model, self.divergences = model, divergences
        self._quantities, self._status, self._table = quantities, status, table

    def __len__(self) -> int:
        return len(self._status)

    @property
    def status(self) -> np.ndarray:
        return np.array(engine.STATUSES)[self._status]

    @property
    def status_counts(self) -> dict[str, int]:
        return count_statuses(self._status, engine.STATUSES)

    def marginal(self, quantity: Quantity | str) -> Marginal:
        """Of a parameter, or of one of the quantities that were asked for."""
        names = [each if isinstance(each, str) else each.name for each in self._quantities]
        for known in (self._quantities, names):
            if quantity in known:
                return Marginal(*(column[:, known.index(quantity)] for column in self._table))
        raise unknown("quantity", getattr(quantity, "name", quantity), names)

    def _blocks(self) -> list[Block]:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.status_counts.items())
        return [f"{len(self):,} posteriors of {self.model}: {counts}"]


@host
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
    """As `posterior`, for a batch or a list of data sets. Only summaries of the parameters and of `quantities` are
    kept, so memory stays bounded."""
    Request(level=level)
    bound, sampling = bound_to(model, data), Sampling(sampler, chains, draws, warmup)
    wanted, batch = [*bound.parameters.names, *as_quantities(quantities)], batch_of(bound, data)
    targets = [target_of(bound, each) for each in wanted]
    joint_prior = engine.joint_prior_for(bound, batch, given_priors(bound, priors), fixed or {}, bounds or {})

    def reduce(block: engine.Draws, _: slice) -> tuple[np.ndarray, np.ndarray, Marginal]:
        values = engine.values_of(bound, targets, block.free)
        table = marginal(values, pooled_and_sorted(values), level)
        return engine.status_of(joint_prior, sampling, block, table), block.diverged.sum(axis=(1, 2)), table

    return Posteriors(
        bound.given,
        wanted,
        *engine.over_posteriors(bound, joint_prior, batch, sampling, seed, np.arange(batch.size), reduce),
    )
