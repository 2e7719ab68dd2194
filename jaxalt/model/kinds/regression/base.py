"""What the kinds share that have a life distribution and a linear predictor in the stresses.

The parameters are the intercept, a coefficient for each term, the life's shapes, and a coefficient for each term of
the first shape's log.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Conditions, Rows, conditions_of, rows_of
from jaxalt.distributions.base import Life, rough_hazard_warning
from jaxalt.distributions.registry import is_built_in_life, standardised_exposure
from jaxalt.engine.numerics.algebra import product
from jaxalt.model.contract import RunOff, Scaling, Traits
from jaxalt.model.kinds.regression.guesses import term_ranges
from jaxalt.model.kinds.units import NO_FAILURES, FreeVector, PerRow, UnitModel, mean_log_time
from jaxalt.model.parameters import POSITIVE, REAL, Parameter, Parameters
from jaxalt.model.samples import Sample
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.exposure import Predictor, StressPath, path_to
from jaxalt.stress.histories import Schedule
from jaxalt.stress.relations import (
    Relation,
    Relations,
    coefficient_names,
    domain_of,
    level_name,
)
from jaxalt.support.errors import listed
from jaxalt.support.notices import notice

# Default priors' standard deviations.
LIFE_SD = 5.0  # Of log life.
ACCELERATION_SD = 5.0  # Of the log acceleration from mid stress to the extremes.
SHAPE_SD = 1.5  # Of a log shape.
SIGNED_SHAPE_SD = 10.0  # Of a shape that may be negative.
SHAPE_CHANGE_SD = 1.0  # Of the change in log shape from mid stress to the extremes.


@dataclass(frozen=True)
class Regression(UnitModel):
    life: Life
    predictor: Predictor
    shape_predictor: Predictor

    @property
    def first_shape(self) -> int:
        """The index of the life's first shape, which is also the number of coefficients."""
        return 1 + self.predictor.size

    def listed_parameters(self) -> list[Parameter]:
        centred = "scale at mid stress" if self.predictor.relations else "scale"
        intercept = Parameter("intercept", role="level", centred=centred)
        return [intercept, *self._slope_parameters(), *self._shape_parameters()]

    def _slope_parameters(self) -> list[Parameter]:
        slopes = [
            Parameter(name, REAL, role="slope", meaning=relation.meaning)
            for relation in self.predictor.relations
            for name in coefficient_names(relation)
        ]
        for i, j in self.predictor.products:
            name = f"{slopes[i].name}^2" if i == j else f"{slopes[i].name}:{slopes[j].name}"
            slopes.append(Parameter(name, REAL, role="slope"))
        in_products = {term for pair in self.predictor.products for term in pair}
        for term in in_products:
            slopes[term] = slopes[term]._replace(meaning="", centred=f"the slope of {slopes[term].name} at mid stress")
        return slopes

    def _shape_parameters(self) -> list[Parameter]:
        shapes = [Parameter(name, REAL if name in self.life.signed else POSITIVE) for name in self.life.shapes]
        if not self.shape_predictor.relations:
            return shapes
        first = shapes[0].name
        shapes[0] = shapes[0]._replace(meaning="where its terms are 0", centred=f"{first} at mid stress")
        for relation in self.shape_predictor.relations:
            for name in coefficient_names(relation):
                shapes.append(Parameter(f"{first}.{name}", meaning=f"effect on log {first}"))
        return shapes

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(tuple(self.listed_parameters()))

    @property
    def stresses(self) -> Relations:
        return (*self.predictor.relations, *self.shape_predictor.relations)

    @property
    def traits(self) -> Traits:
        user_function = ""
        caution = ""
        if not is_built_in_life(self.life):
            user_function = f"{self.life.name}.log_survival"
            caution = rough_hazard_warning(self.life)
        return Traits(
            life=self.life.name,
            own_function=user_function,
            paper=self.life.name,
            one_peak=self.life.log_concave and not self.shape_predictor.relations,
            caution=caution,
        )

    def coefficients(self, free: FreeVector) -> Float[Array, "coefficients"]:
        """They start with the intercept."""
        return free[: self.first_shape]

    def shape_terms(self, schedule: Schedule) -> list[PerRow]:
        """For each row, at its first stress."""
        if not self.shape_predictor.relations:
            return []
        stress = jnp.asarray(schedule.first)[len(self.predictor.relations) :, schedule.history, 0]
        terms, _ = self.shape_predictor.covariates(stress)
        return terms

    def shapes(self, free: FreeVector, terms: Sequence[Array] = ()) -> list[Array]:
        """The life's shapes on their natural scales. The first moves with its `terms`."""
        count = len(self.life.shapes)
        linked = [free[self.first_shape + index] for index in range(count)]
        for index, term in enumerate(terms):
            linked[0] += free[self.first_shape + count + index] * term
        named = zip(self.life.shapes, linked, strict=True)
        return [value if name in self.life.signed else jnp.exp(value) for name, value in named]

    def free_from(self, coefficients: Float[Array, "coefficients"], shapes: Iterable[Array | float]) -> FreeVector:
        """With a shape that does not change."""
        named = zip(self.life.shapes, shapes, strict=True)
        linked = [value if name in self.life.signed else jnp.log(value) for name, value in named]
        return jnp.concatenate([coefficients, jnp.array(linked, float), jnp.zeros(self.shape_predictor.size)])

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        shapes = self.shapes(free)
        if self.shape_predictor.relations:
            # No one value is the shape, so the paper is that of its typical one.
            shapes[0] = jnp.asarray(next(iter(self.life.shapes.values())))
        z = self.life.log_exposure_at(hazard, *shapes)
        return z, standardised_exposure(self.life, z, shapes)

    def path(self, sample: Sample) -> StressPath:
        return path_to(self.predictor, sample.schedule, sample.rows.time)

    def scaling(self, sample: Sample) -> Scaling:
        path = self.path(sample)
        size = len(self.parameters)
        main_effects = len(self.predictor.owners)
        ranges = term_ranges(path)
        centres = ranges.centres[:main_effects]
        half_ranges = ranges.half_ranges[:main_effects]

        # The centring is the identity plus `shifts`, whose cube is zero.
        other_parameters = (1, size - 1 - main_effects)
        shifts = jnp.pad(centres, other_parameters)[None] * np.eye(size)[0][:, None]
        spreads = jnp.pad(half_ranges, other_parameters, constant_values=1.0)
        varied = jnp.pad(ranges.varied[:main_effects], other_parameters, constant_values=True)
        for index, (i, j) in enumerate(self.predictor.products, 1 + main_effects):
            shifts = shifts.at[0, index].set(centres[i] * centres[j])
            shifts = shifts.at[1 + i, index].add(centres[j])
            shifts = shifts.at[1 + j, index].add(centres[i])
            spreads = spreads.at[index].set(half_ranges[i] * half_ranges[j])
        if self.shape_predictor.size:
            shape_slopes = slice(size - self.shape_predictor.size, None)
            shape_ranges = term_ranges(path_to(self.shape_predictor, self._shape_stresses(sample), sample.rows.time))
            shifts = shifts.at[self.first_shape, shape_slopes].set(shape_ranges.centres)
            spreads = spreads.at[shape_slopes].set(shape_ranges.half_ranges)
            varied = varied.at[shape_slopes].set(shape_ranges.varied)
        squared_shifts = product(shifts, shifts) if self.predictor.products else 0.0

        typical_log_life = mean_log_time(sample.rows, path.position.stretch.offset)
        typical_coefficients = typical_log_life * np.eye(self.first_shape)[0]
        return Scaling(
            centring=jnp.eye(size) + shifts,
            uncentring=jnp.eye(size) - shifts + squared_shifts,
            spreads=spreads,
            prior_mean=self.free_from(typical_coefficients, self.life.shapes.values()),
            prior_sd=self._prior_sds(spreads, varied),
            varied=varied,
        )

    def _shape_stresses(self, sample: Sample) -> Schedule:
        rows = slice(len(self.predictor.relations), None)
        return sample.schedule._replace(first=sample.schedule.first[rows], last=sample.schedule.last[rows])

    def _prior_sds(
        self, spreads: Float[Array, "parameters"], varied: Bool[Array, "parameters"]
    ) -> Float[Array, "parameters"]:
        sds = [LIFE_SD]
        sds += [ACCELERATION_SD] * self.predictor.size
        sds += [SIGNED_SHAPE_SD if name in self.life.signed else SHAPE_SD for name in self.life.shapes]
        sds += [SHAPE_CHANGE_SD] * self.shape_predictor.size
        # A subclass sets those of any parameters that it adds.
        unit_free_sds = np.pad(sds, (0, len(spreads) - len(sds)))
        slope_sds = [domain_of(self.predictor.relations[row]).coefficient_sd for row in self.predictor.owners]
        natural_sds = np.pad(slope_sds, (1, len(spreads) - 1 - len(slope_sds)))
        return jnp.where(varied | (natural_sds == 0), unit_free_sds / spreads, natural_sds)

    def explain(self, run_off: RunOff) -> str:
        rows = rows_of(run_off.data)
        conditions = conditions_of(run_off.data)
        if not run_off.data.failures:
            return NO_FAILURES
        names = run_off.names
        diverges = [sign and name not in run_off.fixed for name, sign in zip(names, run_off.ways, strict=True)]
        for index, row in enumerate(self.predictor.owners, 1):
            if not diverges[index]:
                continue
            if reason := _unmeasured(self.predictor.relations[row], names[index], rows, conditions):
                return reason
        for index, (i, j) in enumerate(self.predictor.products, 1 + len(self.predictor.owners)):
            if diverges[index]:
                need = "three levels of its stress" if i == j else "two levels of each stress, in all four pairs"
                return f"The term {names[index]} needs failures at {need}. Test more levels, or drop the term."
        diverging_shapes = [index for index in range(self.first_shape, len(self.parameters)) if diverges[index]]
        first_shape_slope = self.first_shape + len(self.life.shapes)
        if self.shape_predictor.relations and any(index >= first_shape_slope for index in diverging_shapes):
            return notice(
                "unmeasured-shape-change",
                "A shape that changes needs several failures at each of two levels. Fit without {shape_stress}.",
                shape_stress=without("shape_stress"),
            )
        if diverging_shapes and run_off.rising:
            return self._explain_shape(names[diverging_shapes[0]], rows)
        return (
            "The test does not vary enough to measure them all. Fix or drop one of them, or use a posterior with "
            "priors."
        )

    def _explain_shape(self, name: str, rows: Rows) -> str:
        failure_times = np.unique(rows.time[rows.failures > 0])
        if len(failure_times) <= self.first_shape:
            why = "The failure times are too few or too alike to show any scatter."
        else:
            why = f"These data prefer a limit of the {self.life.name} distribution to any member of it."
        return notice(
            "unmeasured-shape",
            "{why} Fix the shape ({fix}), choose another distribution, or use a posterior with priors.",
            why=why,
            fix=cure("fix", VALUE, key=name),
        )


def _unmeasured(relation: Relation, name: str, rows: Rows, conditions: Conditions) -> str | None:
    """Why the test says nothing of this stress's effect, if that is so."""
    tested = np.unique(conditions.values(relation.column))
    at_failures = np.unique(conditions.stress_at(relation.column, rows.time)[rows.failures > 0])
    spared = sorted(set(map(level_name, tested)) - set(map(level_name, at_failures)))
    if len(tested) == 1:
        found = f"{relation.column} is {level_name(tested[0])} throughout the test. Test at a second level"
    elif domain_of(relation).has_levels and spared:
        found = f"No unit of {relation.column} {listed(spared)} failed. Test it for longer, leave it out"
    elif len(at_failures) == 1:
        level = f"{relation.column} = {level_name(at_failures[0])}"
        found = f"Every failure came at {level}, so its effect is not measured. Get failures at a second level"
    else:
        return None
    return notice(
        "unmeasured-effect",
        "{found}, fix its coefficient at a known value ({fix}), or give it a prior in a posterior.",
        found=found,
        fix=cure("fix", VALUE, key=name),
    )
