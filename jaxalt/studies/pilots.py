"""A test that was already run: its fit, its information, and its rows beside those of a simulated test."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, data_size, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.fits import estimation_of, fit
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import batch_codes, rows_for
from jaxalt.model.model import Model
from jaxalt.stress.histories import UNCHANGED
from jaxalt.studies.planning_values import repeatable
from jaxalt.support.errors import InputError
from jaxalt.support.notices import passed_on


class Pilot(NamedTuple):
    data: Data
    model: Model
    """With whatever it took from the data, such as the levels of a category."""
    estimates: dict[str, float]
    information: Float[np.ndarray, "parameters parameters"]
    """Observed at the estimates, on the link scale."""
    warnings: tuple[str, ...]

    @property
    def description(self) -> str:
        return f"{conditions_of(self.data).source} ({data_size(self.data)})"


@host
def fitted_pilot(model: Model, data: Data, fixed: Mapping[str, float]) -> Pilot:
    result = fit(model, data, fixed=fixed)
    source = conditions_of(data).source
    if not result.has_estimate:
        sentence = (
            f"The given test, {source}, has no estimate, and so no information at one. Fix what it cannot tell (in a "
            f"plan file, under fit.fix), or plan without it. Its fit says: {result.message}"
        )
        raise InputError(passed_on(sentence, result.message))
    solution = estimation_of(result).solution
    return Pilot(
        data=data,
        model=result.model,
        estimates={name: repeatable(value) for name, value in result.parameters.items()},
        information=covariance_from(solution.covariance, solution.held)[0],
        warnings=tuple(passed_on(f"The given test, {source}: {warning}", warning) for warning in result.warnings),
    )


def _joined_rows(simulated: Rows, given: Rows) -> Rows:
    """A field that only one side has is neutral on the other. Clusters are numbered anew from the conditions."""
    columns = {}
    for name in set(Rows._fields) - {"batch", "before"}:
        parts = [rows._asdict()[name] for rows in (simulated, given)]
        present = [part for part in parts if part is not None]
        if not present:
            continue
        neutral = np.array(UNCHANGED if name == "change" else 0, present[0].dtype)
        filled = []
        for part, rows in zip(parts, (simulated, given), strict=True):
            shape = (len(simulated.time), rows.time.shape[-1])
            filled.append(np.broadcast_to(neutral if part is None else part, shape))
        columns[name] = np.concatenate(filled, axis=1)
    return Rows(**columns)


def _joined_conditions(model: BoundModel, simulated: Conditions, given: Conditions) -> Conditions:
    profiles, simulated_history = simulated.histories(model.columns)
    given_profiles, given_history = given.histories(model.columns)
    history = np.concatenate([simulated_history, len(profiles) + given_history])
    profiles += given_profiles

    columns = {}
    if cluster_column := model.traits.batches:
        # A new test has new lots and units, even where they are numbered alike.
        new_clusters = batch_codes(simulated, cluster_column)
        old_clusters = batch_codes(given, cluster_column) + new_clusters.max() + 1
        columns[cluster_column] = np.concatenate([new_clusters, old_clusters]).astype(float)
    varying_profiles = {}
    if any(len(profile.time) > 1 for profile in profiles):
        varying_profiles = {str(number): profile for number, profile in enumerate(profiles)}
    else:
        for column in model.columns:
            columns[column] = np.concatenate([profile.stress[column] for profile in profiles])[history]
    return Conditions(
        size=len(history),
        columns=columns,
        groups=history.astype(str).astype(object),
        profiles=varying_profiles,
        source=f"the plan with {given.source}",
        plan=simulated.plan,
        modes=model.modes,
    )


def with_pilot(model: BoundModel, tests: Data, pilot: Pilot) -> Data:
    """A batch of simulated tests, each followed by the pilot's rows."""
    conditions = _joined_conditions(model, conditions_of(tests), conditions_of(pilot.data))
    given = rows_of(Data(rows_for(model, pilot.data), conditions_of(pilot.data)))
    return Data(_joined_rows(rows_of(tests), given), conditions)
