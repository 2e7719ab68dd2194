"""A cell once it has been checked, as studies and planning work with it."""

import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxalt.bayes.joint_priors import JointPrior, Priors, given_priors, joint_prior_of
from jaxalt.bayes.samplers import Sampling
from jaxalt.engine.execution.compiler import host
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.catalogue import own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.nesting import shared_parameters
from jaxalt.quantities.life import Function, Quantity, held_warning, past_the_end_warnings, quantity_within, target_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.schemes import settled_rule
from jaxalt.stress.profiles import looks_like_a_cycle, varies
from jaxalt.studies.methods import Method
from jaxalt.studies.sources import Drawn, OwnData
from jaxalt.support.files import plain

_ROWS_A_CHUNK = 1 << 20


@dataclass(frozen=True, eq=False)
class Scenario:
    """`free` is the truth's vector. `wanted` are the fitted model's parameters and then the other quantities."""

    model: BoundModel
    fitted: BoundModel
    truth: dict[str, float]
    free: np.ndarray
    plan: Plan
    protocol: Protocol
    labels: dict[str, Any]
    quantities: list[Quantity | str]
    wanted: list[Quantity | str]
    names: list[str]
    fixed: dict[str, float]
    bounds: Bounds
    priors: Priors | None
    intervals: list[Method]
    estimators: list[Method]
    resamples: int
    sampling: Sampling
    tests: list[Method]
    drawn: Drawn
    data: OwnData | None
    retry: bool

    @property
    def bayesian(self) -> bool:
        return any(method.bayesian for method in (*self.intervals, *self.estimators))

    @property
    def runs_own_code(self) -> bool:
        parts = (*self.wanted, *(group.censoring for group in self.plan.groups))
        return (
            any(method.kind == "function" or callable(method.by) for method in (*self.intervals, *self.estimators))
            or callable(self.data)
            or bool(own_parts(self.model.given) or own_parts(self.fitted.given))
            or any(not type(part).__module__.startswith(("jaxalt.", "builtins")) for part in parts)
            or any(isinstance(each, Function) for each in (*self.wanted, *(self.priors or ())))
        )

    @property
    def stream(self) -> int:
        """0 without labels, which gives the data of `simulate`."""
        spelled = json.dumps(plain(self.labels), sort_keys=True, default=str)
        return zlib.crc32(spelled.encode()) + 1 if self.labels else 0

    @property
    def chunk_size(self) -> int:
        """Enough replicates for about a second of work."""
        resampled = any(method.resamples for method in (*self.intervals, *self.estimators))
        steps = self.sampling.chains * self.sampling.draws // 32
        cost = len(self.protocol.slots) * (1 + resampled * self.resamples + self.bayesian * steps)
        cost *= 1 if self.data is None else 100
        return 1 << int(np.clip(_ROWS_A_CHUNK * (1 + 3 * self.bayesian) // cost, 2, 16384)).bit_length() - 1

    @host
    def joint_prior(self) -> JointPrior:
        near = self.free if self.fitted.given == self.model.given else np.zeros(len(self.fitted.parameters))
        return joint_prior_of(self.fitted, given_priors(self.fitted, self.priors), self.fixed, self.bounds, near + 0.01)

    @host
    def truths(self) -> list[float]:
        """NaN for a parameter of the fitted model that means nothing in the true one."""
        true, fitted = self.model, self.fitted
        shared = shared_parameters(true, fitted)
        values = [self.truth.get(name, np.nan) if name in shared else np.nan for name in fitted.parameters.names]
        others = [each for each in self.quantities if isinstance(each, Quantity)]
        return [float(value) for value in (*values, *(self.true_values(others) if others else ()))]

    def true_values(self, quantities: Sequence[Quantity]) -> np.ndarray:
        targets = [target_of(self.model, quantity_within(each, self.model)) for each in quantities]
        return unlinked(targets, linearise_at(self.model, targets, self.free[None]).value)[0]

    @host
    def profile_warnings(self) -> list[str]:
        """Where a use profile or a test's is held past its end, though it may be one cycle of many."""
        warnings = [
            held_warning("test", group.stress)
            for group in self.plan.groups
            if (end := max(group.measure or [settled_rule(group.censoring).stop_time])) < np.inf
            and looks_like_a_cycle(group.stress, end)
        ]
        quantities = [each for each in self.quantities if isinstance(each, Quantity)]
        targets = [target_of(self.model, quantity_within(each, self.model)) for each in quantities]
        if any(target.span and varies(target.span.profile) for target in targets):
            for target, truth in zip(targets, self.true_values(quantities), strict=True):
                warnings += past_the_end_warnings(target, truth)
        in_a_file = (re.sub(r"add --repeat \w+", "give it repeat = true", warning) for warning in warnings)
        return list(dict.fromkeys(in_a_file))
