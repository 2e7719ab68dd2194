"""A cell once it has been checked, as studies and planning work with it."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxalt.bayes.joint_priors import NUDGE, JointPrior, Priors, given_priors, joint_prior_of
from jaxalt.bayes.samplers import Sampling
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.catalogue import own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import given_model
from jaxalt.model.nesting import shared_parameters
from jaxalt.quantities.contract import Quantity, Target, quantity_within, target_of
from jaxalt.quantities.custom import Function
from jaxalt.quantities.held_profiles import held_warning, past_the_end_warnings
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.schemes import settled_rule
from jaxalt.stress.profiles import looks_like_a_cycle, varies
from jaxalt.studies.methods import Method
from jaxalt.studies.pilots import Pilot
from jaxalt.studies.sources import Drawn, OwnData
from jaxalt.support.files import plain
from jaxalt.support.notices import cures_of, passed_on

# A chunk's cost is counted in rows fitted. So many take about a second.
_ROWS_A_CHUNK = 1 << 20
# So many draws of a posterior cost as much as one fit.
_DRAWS_A_FIT = 32
# The user's data sets are made and read one at a time, which costs about so many fits.
_USER_DATA_COST = 100
# A Bayesian chunk is so many times larger, so that it fills the sampler's blocks.
_BAYESIAN_ALLOWANCE = 4
# A batch of one would need other programs, and a larger chunk than this gains no speed.
_LEAST_CHUNK = 2
_MOST_CHUNK = 16384


def _for_a_plan_file(warning: str) -> str:
    """A profile there repeats by a key of its own, and not by the command's flag."""
    for held in cures_of(warning):
        warning = passed_on(warning.replace(f"add {held}", "give it repeat = true"), warning)
    return warning


@dataclass(frozen=True, eq=False)
class Scenario:
    """A `Cell`'s arguments, checked and bound. Those that are not plain from there:

    Attributes:
        model: The true model.
        fitted: The model of the analysis.
        free: The truth as an unconstrained vector.
        protocol: The plan as the simulator takes it.
        quantities: Those that the user gave.
        wanted: The fitted model's parameters, and then the other quantities.
        names: The name of each of `wanted`.
        estimators: The first is always the MLE.
        drawn: The true model, with any outliers mixed in.
        pilot: The test that is given, with its fit.
    """

    model: BoundModel
    fitted: BoundModel
    truth: dict[str, float]
    free: Float[np.ndarray, "parameters"]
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
    pilot: Pilot | None

    @property
    def label_words(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.labels.items())

    def pilot_notes(self) -> list[str]:
        """For work that draws the planned test alone."""
        if self.pilot is None:
            return []
        left_out = (
            f"The given test, {self.pilot.description}, is no part of these simulated tests, which are of the new "
            "groups alone. Evaluate the plan to count both."
        )
        return [left_out, *self.pilot.warnings]

    @property
    def _methods(self) -> list[Method]:
        return [*self.intervals, *self.estimators]

    @property
    def _derived_quantities(self) -> list[Quantity]:
        """The user's quantities, without the names of parameters."""
        return [quantity for quantity in self.quantities if isinstance(quantity, Quantity)]

    @property
    def bayesian(self) -> bool:
        return any(method.bayesian for method in self._methods)

    @property
    def runs_user_code(self) -> bool:
        if any(method.kind == "function" or callable(method.by) for method in self._methods):
            return True
        if callable(self.data) or own_parts(given_model(self.model)) or own_parts(given_model(self.fitted)):
            return True
        schemes = [group.censoring for group in self.plan.groups]
        modules = [type(part).__module__ for part in (*self.wanted, *schemes)]
        if not all(module.startswith(("jaxalt.", "builtins")) for module in modules):
            return True
        with_priors = list(self.priors or ())
        return any(isinstance(quantity, Function) for quantity in (*self.wanted, *with_priors))

    @property
    def stream(self) -> int:
        """The number of the cell's random stream. It is 0 without labels, which gives the data of `simulate`."""
        if not self.labels:
            return 0
        spelled = json.dumps(plain(self.labels), sort_keys=True, default=str)
        return zlib.crc32(spelled.encode()) + 1

    @property
    def chunk_size(self) -> int:
        """Enough replicates for about a second of work, rounded down to a power of two."""
        budget = _ROWS_A_CHUNK
        fits = 1
        if any(method.resamples for method in self._methods):
            fits += self.resamples
        if self.bayesian:
            fits += self.sampling.chains * self.sampling.draws // _DRAWS_A_FIT
            budget *= _BAYESIAN_ALLOWANCE
        cost = len(self.protocol.slots) * fits
        if self.data is not None:
            cost *= _USER_DATA_COST
        size = int(np.clip(budget // cost, _LEAST_CHUNK, _MOST_CHUNK))
        return 1 << (size.bit_length() - 1)

    @host
    def joint_prior(self) -> JointPrior:
        fits_the_truth = given_model(self.fitted) == given_model(self.model)
        near = self.free if fits_the_truth else np.zeros(len(self.fitted.parameters))
        given = given_priors(self.fitted, self.priors)
        return joint_prior_of(self.fitted, given, self.fixed, self.bounds, near + NUDGE)

    @host
    def truths(self) -> list[float]:
        """Of each of `wanted`. NaN for a parameter of the fitted model that means nothing in the true one."""
        shared = shared_parameters(self.model, self.fitted)
        values = [self.truth.get(name, np.nan) if name in shared else np.nan for name in self.fitted.parameters.names]
        if self._derived_quantities:
            values.extend(self.true_values(self._derived_quantities))
        return [float(value) for value in values]

    def _true_targets(self, quantities: Sequence[Quantity]) -> list[Target]:
        return [target_of(self.model, quantity_within(quantity, self.model)) for quantity in quantities]

    def true_values(self, quantities: Sequence[Quantity]) -> Float[np.ndarray, "quantities"]:
        targets = self._true_targets(quantities)
        linked = linearise_at(self.model, targets, self.free[None]).value
        return unlinked(targets, linked)[0]

    @host
    def profile_warnings(self) -> list[str]:
        """Where a use profile or a test's is held past its end, though it may be one cycle of many."""
        warnings = []
        for group in self.plan.groups:
            end = max(group.measure) if group.measure else settled_rule(group.censoring).stop_time
            if end < np.inf and looks_like_a_cycle(group.stress, end):
                warnings.append(held_warning("test", group.stress))
        targets = self._true_targets(self._derived_quantities)
        if any(target.span and varies(target.span.profile) for target in targets):
            for target, truth in zip(targets, self.true_values(self._derived_quantities), strict=True):
                warnings += past_the_end_warnings(target, truth)
        for_a_plan_file = list(map(_for_a_plan_file, warnings))
        return list(dict.fromkeys(for_a_plan_file))
