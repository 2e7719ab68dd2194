"""Modes, or the populations of a mixture, that have some parameters in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import product, times
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import Composite
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import FreeVector, PerRow
from jaxalt.model.parameters import Parameters
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import Schedule
from jaxalt.support.errors import InputError, listed


@dataclass(frozen=True)
class Sharing(Wrapper):
    """`sources` says which of this model's parameters each of the inner model's is."""

    inner: Composite
    sources: tuple[int, ...]

    @property
    def _firsts(self) -> Int[np.ndarray, "parameters"]:
        """The first of the inner model's parameters that each of these stands for."""
        _, firsts = np.unique(self.sources, return_index=True)
        return firsts

    @property
    def _copying(self) -> Float[np.ndarray, "inner parameters"]:
        return np.eye(len(self._firsts))[list(self.sources)]

    @cached_property
    def parameters(self) -> Parameters:
        entries = []
        for source, first in enumerate(self._firsts):
            entry = self.inner.parameters.entries[first]
            if self.sources.count(source) > 1:
                entry = self.inner.parts[0].parameters.entries[first]
            entries.append(entry)
        return Parameters(tuple(entries))

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        shared = [entry for source, entry in enumerate(self.parameters) if self.sources.count(source) > 1]
        return traits._replace(
            unbounded_in=tuple(dict.fromkeys(self.sources[index] for index in traits.unbounded_in)),
            # The likelihood is concave in the shapes and their products with the coefficients.
            one_peak=traits.one_peak and all(entry.role == "shape" for entry in shared),
        )

    def inside(self, free: FreeVector) -> FreeVector:
        return jnp.stack([free[source] for source in self.sources])

    def with_modes(self, active: Bool[Array, "modes"]) -> "Sharing":
        return replace(self, inner=cast(Composite, self.inner.with_modes(active)))

    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: FreeVector, times: Times) -> Chances:
        return self.inner.chances(self.inside(free), times)

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        return self.inner.prepare(rows, schedule)

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> PerRow:
        return self.inner.log_likelihoods(self.inside(free), sample)

    def mode_shares(self, free: FreeVector, schedule: Schedule, time: PerRow) -> Float[Array, "modes rows"]:
        return self.inner.mode_shares(self.inside(free), schedule, time)

    def settled(self, free: FreeVector, sample: Sample) -> tuple[FreeVector, Bool[Array, ""]]:
        in_order, spike = self.inner.settled(self.inside(free), sample)
        return in_order[self._firsts], spike

    def scaling(self, sample: Sample) -> Scaling:
        inner = self.inner.scaling(sample)
        firsts = self._firsts
        identity = jnp.eye(len(firsts))
        # As in each part, the centring is the identity plus `shifts`, whose cube is zero.
        shifts = product(inner.centring[firsts], self._copying) - identity

        ceilings: dict[int, Array] = {}
        for index, ceiling in inner.ceilings.items():
            source = self.sources[index]
            ceilings[source] = jnp.minimum(ceilings.get(source, jnp.inf), ceiling)

        def offset(free: FreeVector) -> FreeVector:
            assert inner.offset is not None
            return jnp.pad(inner.offset(self.inside(free))[firsts], (0, len(free) - len(firsts)))

        return Scaling(
            centring=identity + shifts,
            uncentring=identity - shifts + product(shifts, shifts),
            spreads=inner.spreads[firsts],
            prior_mean=inner.prior_mean[firsts],
            prior_sd=inner.prior_sd[firsts],
            varied=inner.varied[firsts],
            offset=None if inner.offset is None else offset,
            ceilings=ceilings,
        )

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        """The parts' guesses are averaged once they are centred, so that life at mid stress stays as it was."""
        inner = self.inner.start(sample, attempt)
        inner_scaling = self.inner.scaling(sample)
        scaling = self.scaling(sample)
        averaging = (self._copying / self._copying.sum(axis=0)).T

        def pooled(guess: FreeVector) -> FreeVector:
            free = times(scaling.uncentring, times(jnp.asarray(averaging), inner_scaling.centred(guess)))
            for index, ceiling in scaling.ceilings.items():
                # A threshold must lie before the first failure of every part.
                lowest = guess[np.flatnonzero(self._copying[:, index])].min()
                free = free.at[index].set(jnp.where(free[index] < ceiling, free[index], lowest))
            return free if scaling.offset is None else free + scaling.offset(free)

        return inner._replace(free=pooled(inner.free), typical=pooled(inner.typical))

    def explain(self, run_off: RunOff) -> str:
        names = tuple(run_off.names[source] for source in self.sources)
        return self.inner.explain(run_off._replace(names=names, ways=run_off.ways[list(self.sources)]))


def sharing(whole: Composite, names: Sequence[str]) -> Sharing:
    """A shared parameter stands where the first part has it."""
    for label, part in zip(whole.names, whole.parts, strict=True):
        for name in names:
            if name not in part.parameters.names:
                raise InputError(
                    f'"{name}" cannot be shared, since {label} has no such parameter. It has: '
                    f"{listed(part.parameters.names)}."
                )
            if part.parameters[name].range != whole.parts[0].parameters[name].range:
                raise InputError(f'"{name}" cannot be shared, since it has another range in {label}. Leave it out.')
    plain_names = {f"{label}.{name}": name for label in whole.names for name in names}
    renamed = [plain_names.get(name, name) for name in whole.parameters.names]
    distinct = list(dict.fromkeys(renamed))
    return Sharing(whole, tuple(map(distinct.index, renamed)))
