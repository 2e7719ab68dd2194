"""Readings: each row counts measurements of one value, taken at one time."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data, Rows, conditions_of, device_rows_of, rows_before, rows_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.model.contract import ReadingModel
from jaxalt.model.kinds.degradation.changes import are_changes
from jaxalt.model.observations.base import Fitted, Observation, Sampling
from jaxalt.model.variance_analysis import equal_means_p_value
from jaxalt.options.cures import cure
from jaxalt.stress.histories import Schedule
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

# Readings that have gone less of the way to the limit say little of the path's form there.
_NEAR_THE_LIMIT = 0.5
# A unit with less than this share of its start has nothing left but noise.
_USED_UP = 0.02


def _residuals(
    model: ReadingModel, rows: Rows, schedule: Schedule, free: Float[Array, "parameters"]
) -> Float[Array, "rows"]:
    return model.reading_residuals(free, model.prepare(rows, schedule))


def _mean_readings(
    model: ReadingModel, schedule: Schedule, free: Float[Array, "parameters"], time: Float[Array, "rows"]
) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
    """At the start, and at `time`."""
    return model.mean_reading(free, schedule, 0 * time), model.mean_reading(free, schedule, time)


_compiled_residuals = compiled(_residuals)
_compiled_means = compiled(_mean_readings)


class Readings(Observation[ReadingModel]):
    noun = "reading"
    telling_stresses = "tested"
    plots = ("readings", "bounds", "path", "life at use", "residuals")

    @property
    def sampling(self) -> Sampling:
        if self.model.traits.measured_again:
            return Sampling.REPEATED_READINGS
        return Sampling.READINGS_IN_BATCHES if self.model.traits.batches else Sampling.DESTRUCTIVE_READINGS

    def require_own(self, data: Data) -> None:
        if device_rows_of(data).value is None:
            raise InputError(
                f"{conditions_of(data).source}: holds life times, which this model does not take. It needs a column "
                '"value" of readings.'
            )
        changes = self.model.traits.changes
        if changes and not are_changes(data, changes):
            raise InputError(
                f"{conditions_of(data).source}: does not hold {changes} changes, and cannot be turned into them here. "
                "Fit one data set of the readings themselves at a time."
            )

    def refuse_impossible(self, data: Data) -> None:
        self.model.check_readings(data)

    def linked(self, rows: Rows) -> Rows:
        if not self.model.traits.increments:
            return rows._replace(before=None)
        if rows.before is not None:
            return rows
        before = rows_before(np.atleast_2d(rows.batch)[0], np.atleast_2d(rows.time)[0])
        return rows._replace(before=np.broadcast_to(before, rows.time.shape))

    def warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        return self.model.reading_warnings(data, fixed) + self._used_up_warnings(data)

    def _used_up_warnings(self, data: Data) -> list[str]:
        """Such a unit only bounds its own rate, so its integrand lacks the peak that the quadrature expects."""
        units = conditions_of(data).columns.get("unit")
        if units is None or data.replicates or not {"order", "scale.sd"} <= set(self.model.parameters.names):
            return []
        rows = rows_of(data)
        amounts = np.abs(rows.value + self.model.baseline)
        start = self.model.baseline or amounts.max()
        later = np.flatnonzero(rows.time > 0)
        later = later[np.argsort(rows.time[later], kind="stable")]
        _, firsts = np.unique(units[later], return_index=True)
        used_up = int((amounts[later[firsts]] < _USED_UP * start).sum())
        if not used_up:
            return []
        return [
            f"{counted(used_up, 'unit')} had nothing left at the first reading after time 0. Such units can bias a "
            "kinetic fit, or stop it. Read fast units sooner, or leave out the stress that has them."
        ]

    def fit_warnings(self, fitted: Fitted) -> list[str]:
        """How near the limit the test came is judged by the fitted path, since the furthest readings are mostly
        noise."""
        start, reached = map(np.asarray, _compiled_means(self.model, fitted.schedule, fitted.free, fitted.rows.time))
        with np.errstate(invalid="ignore", divide="ignore"):
            share = np.max((reached - start) / (self.model.limit - start))
        if not share < _NEAR_THE_LIMIT:
            return []
        return [
            f"The mean path went only {max(share, 0):.0%} of the way to the limit, so life rests on its form far "
            "beyond the readings. Compare other paths and transforms."
        ]

    def residuals(self, fitted: Fitted) -> Float[np.ndarray, "rows"]:
        """For each of the data's rows: standardised, and given its unit's own effects."""
        padded = _compiled_residuals(self.model, fitted.rows, fitted.schedule, fitted.free)
        return np.asarray(padded)[: conditions_of(fitted.data).size]

    def residual_columns(self, fitted: Fitted) -> dict[str, Float[np.ndarray, "lines"]]:
        return {"standardised": self.residuals(fitted)[rows_of(fitted.data).failed > 0]}

    def batch_p_value(self, fitted: Fitted, batches: Int[np.ndarray, "rows"]) -> float:
        return equal_means_p_value(self.residuals(fitted), batches, rows_of(fitted.data).failed)

    def require_schedule(self, group: str, times: Sequence[float]) -> None:
        """Refuses a group's times to measure, if the model cannot take them."""
        if not times:
            raise InputError(f"group {group}: has no times to measure. Add them, as in measure = [0, 500, 1000].")
        if self.model.traits.changes and 0 in times:
            raise InputError(f"group {group}: the change at time 0 is 0, and tells nothing. Leave 0 out of measure.")
        if self.model.traits.increments and len(set(times)) < len(times):
            raise InputError(f"group {group}: measures its units twice at one time. List each time once.")

    def require_units_followed(self) -> None:
        if not self.model.traits.measured_again:
            raise InputError(
                notice(
                    "units-not-followed",
                    "A unit's remaining life needs units that are measured again. Use {vary} or {process}.",
                    vary=cure("vary"),
                    process=cure("process"),
                )
            )

    def require_life_left(self, data: Data, unit: str, unit_rows: Int[np.ndarray, "readings"]) -> None:
        """Refuses a unit that has failed already. Its rows are in order of time."""
        past_limit = unit_rows[self.model.past_limit(data)[unit_rows]]
        if not len(past_limit):
            return
        # A process fails when it first crosses. A path's readings have noise, so its last one decides.
        if self.model.traits.increments or past_limit[-1] == unit_rows[-1]:
            rows = rows_of(data)
            row = int(past_limit[0])
            raise InputError(
                f"{conditions_of(data).place(row)}: unit {unit} passed the limit with the reading "
                f"{rows.value[row]:g} at time {rows.time[row]:g}, so it has no life left. Ask for another unit."
            )
