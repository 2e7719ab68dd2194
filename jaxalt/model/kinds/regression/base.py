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

from jaxalt.dataset.rows import Conditions, Rows, conditions_of, rows_of
from jaxalt.distributions.base import Life, rough_hazard_warning
from jaxalt.distributions.registry import is_built_in_life, standardised_exposure
from jaxalt.engine.numerics.algebra import product
from jaxalt.model.contract import RunOff, Scaling, Traits
from jaxalt.model.kinds.regression.guesses import term_ranges
from jaxalt.model.kinds.units import NO_FAILURES, UnitModel, UnitSample, mean_log_time
from jaxalt.model.parameters import POSITIVE, REAL, Parameter, Parameters
from jaxalt.stress.exposure import Predictor, StressPath, path_to
from jaxalt.stress.histories import Schedule
from jaxalt.stress.relations import Arrhenius, Categorical, Power, Relation, Relations, coefficient_names, level_name
from jaxalt.support.errors import listed

# Default priors' standard deviations: of log life, of the log acceleration from mid stress to the extremes, of a log
# shape, of a signed shape, and of the change in log shape from mid stress to the extremes.
LIFE_SD, ACCELERATION_SD, SHAPE_SD, SIGNED_SHAPE_SD, SHAPE_CHANGE_SD = 5.0, 5.0, 1.5, 10.0, 1.0


@dataclass(frozen=True)
class Regression(UnitModel):
    life: Life
    predictor: Predictor
    shape_predictor: Predictor

    def listed_parameters(self) -> list[Parameter]:
        relations, changing = self.predictor.relations, self.shape_predictor.relations
        level = Parameter("intercept", role="level", centred="scale at mid stress" if relations else "scale")
        slopes = [
            Parameter(name, REAL, "slope", each.meaning) for each in relations for name in coefficient_names(each)
        ]
        for i, j in self.predictor.products:
            name = f"{slopes[i].name}^2" if i == j else f"{slopes[i].name}:{slopes[j].name}"
            slopes.append(Parameter(name, REAL, "slope"))
        for at in {term for pair in self.predictor.products for term in pair}:
            slopes[at] = slopes[at]._replace(meaning="", centred=f"the slope of {slopes[at].name} at mid stress")
        shapes = [Parameter(name, REAL if name in self.life.signed else POSITIVE) for name in self.life.shapes]
        if changing:
            first = shapes[0].name
            shapes[0] = shapes[0]._replace(meaning="where its terms are 0", centred=f"{first} at mid stress")
            names = (name for each in changing for name in coefficient_names(each))
            shapes += [Parameter(f"{first}.{name}", meaning=f"effect on log {first}") for name in names]
        return [level, *slopes, *shapes]

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(tuple(self.listed_parameters()))

    @property
    def stresses(self) -> Relations:
        return (*self.predictor.relations, *self.shape_predictor.relations)

    @property
    def traits(self) -> Traits:
        own = "" if is_built_in_life(self.life) else f"{self.life.name}.log_survival"
        one_peak = self.life.log_concave and not self.shape_predictor.relations
        caution = rough_hazard_warning(self.life) if own else ""
        return Traits(self.life.name, own, self.life.name, one_peak=one_peak, caution=caution)

    def coefficients(self, free: Array) -> Array:
        """They start with the intercept."""
        return free[: 1 + self.predictor.size]

    def shape_terms(self, schedule: Schedule) -> list[Array]:
        """For each row, at its first stress."""
        if not self.shape_predictor.relations:
            return []
        stress = jnp.asarray(schedule.first)[len(self.predictor.relations) :, schedule.history, 0]
        return self.shape_predictor.covariates(stress)[0]

    def shapes(self, free: Array, terms: Sequence[Array] = ()) -> list[Array]:
        first, count = 1 + self.predictor.size, len(self.life.shapes)
        linked = [free[first + index] for index in range(count)]
        for index, term in enumerate(terms):
            linked[0] += free[first + count + index] * term
        names = zip(self.life.shapes, linked, strict=True)
        return [value if name in self.life.signed else jnp.exp(value) for name, value in names]

    def free_from(self, coefficients: Array, shapes: Iterable[Array | float]) -> Array:
        """With a shape that does not change."""
        names = zip(self.life.shapes, shapes, strict=True)
        linked = [value if name in self.life.signed else jnp.log(value) for name, value in names]
        return jnp.concatenate([coefficients, jnp.array(linked, float), jnp.zeros(self.shape_predictor.size)])

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        shapes = self.shapes(free)
        if self.shape_predictor.relations:
            # No one value is the shape, so the paper is that of its typical one.
            shapes[0] = jnp.asarray(next(iter(self.life.shapes.values())))
        z = self.life.log_exposure_at(hazard, *shapes)
        return z, standardised_exposure(self.life, z, shapes)

    def path(self, sample: UnitSample) -> StressPath:
        return path_to(self.predictor, sample.schedule, sample.rows.time)

    def scaling(self, sample: UnitSample) -> Scaling:
        path, size, mains = self.path(sample), len(self.parameters), len(self.predictor.owners)
        centres, halves, varied = (each[:mains] for each in term_ranges(path))
        # The centring is the identity plus `shifts`, whose cube is zero.
        after = (1, size - 1 - mains)
        shifts = np.eye(size)[0][:, None] * jnp.pad(centres, after)[None]
        spreads, varied = jnp.pad(halves, after, constant_values=1.0), jnp.pad(varied, after, constant_values=True)
        for at, (i, j) in enumerate(self.predictor.products, 1 + mains):
            shifts = shifts.at[0, at].set(centres[i] * centres[j]).at[1 + i, at].add(centres[j])
            shifts, spreads = shifts.at[1 + j, at].add(centres[i]), spreads.at[at].set(halves[i] * halves[j])
        first_shape, changes = 1 + self.predictor.size, self.shape_predictor.size
        if changes:
            ranges = term_ranges(path_to(self.shape_predictor, self._shape_stresses(sample), sample.rows.time))
            shifts = shifts.at[first_shape, size - changes :].set(ranges[0])
            spreads, varied = spreads.at[size - changes :].set(ranges[1]), varied.at[size - changes :].set(ranges[2])
        back = jnp.eye(size) - shifts + (product(shifts, shifts) if self.predictor.products else 0.0)
        level = np.eye(first_shape)[0] * mean_log_time(sample.rows, path.position.stretch.offset)
        mean = self.free_from(level, self.life.shapes.values())
        return Scaling(jnp.eye(size) + shifts, back, spreads, mean, self._prior_sds(spreads, varied), varied)

    def _shape_stresses(self, sample: UnitSample) -> Schedule:
        rows = slice(len(self.predictor.relations), None)
        return sample.schedule._replace(first=sample.schedule.first[rows], last=sample.schedule.last[rows])

    def _prior_sds(self, spreads: Array, varied: Array) -> Array:
        shapes = [SIGNED_SHAPE_SD if name in self.life.signed else SHAPE_SD for name in self.life.shapes]
        slopes, changes = [ACCELERATION_SD] * self.predictor.size, [SHAPE_CHANGE_SD] * self.shape_predictor.size
        scaled = np.pad([LIFE_SD, *slopes, *shapes, *changes], (0, len(spreads) - 1 - len(slopes + shapes + changes)))
        # At one level of stress, only a coefficient with units of its own has a natural size.
        owners = [self.predictor.relations[row] for row in self.predictor.owners]
        own = [2.0 if isinstance(each, Arrhenius) else 20.0 if isinstance(each, Power) else 0.0 for each in owners]
        lone = np.pad(own, (1, len(spreads) - 1 - len(own)))
        return jnp.where(varied | (lone == 0), scaled / spreads, lone)

    def explain(self, run_off: RunOff) -> str:
        rows, conditions = rows_of(run_off.data), conditions_of(run_off.data)
        if not run_off.data.failures:
            return NO_FAILURES
        failed, count = rows.failures > 0, 1 + self.predictor.size
        moving = [way and name not in run_off.fixed for name, way in zip(run_off.names, run_off.ways, strict=True)]
        for at, row in enumerate(self.predictor.owners, 1):
            if moving[at] and (
                words := _unmeasured(self.predictor.relations[row], run_off.names[at], rows, conditions)
            ):
                return words
        for at, (i, j) in enumerate(self.predictor.products, 1 + len(self.predictor.owners)):
            if moving[at]:
                need = "three levels of its stress" if i == j else "two levels of each stress, in all four pairs"
                return f"The term {run_off.names[at]} needs failures at {need}. Test more levels, or drop the term."
        shapes = [at for at in range(count, len(self.parameters)) if moving[at]]
        if self.shape_predictor.relations and shapes and shapes[-1] >= count + len(self.life.shapes):
            return "A shape that changes needs several failures at each of two levels. Fit without --shape-stress."
        if shapes and run_off.rising:
            if len(np.unique(rows.time[failed])) <= count:
                why = "The failure times are too few or too alike to show any scatter."
            else:
                why = f"These data prefer a limit of the {self.life.name} distribution to any member of it."
            fix = f'Fix the shape (--fix "{run_off.names[shapes[0]]}=VALUE")'
            return f"{why} {fix}, choose another distribution, or use a posterior with priors."
        return (
            "The test does not vary enough to measure them all. Fix or drop one of them, or use a posterior with "
            "priors."
        )


def _unmeasured(relation: Relation, name: str, rows: Rows, conditions: Conditions) -> str | None:
    """Why the test says nothing of this stress's effect, if that is so."""
    cure = f'fix its coefficient at a known value (--fix "{name}=VALUE"), or give it a prior in a posterior.'
    tested = np.unique(conditions.values(relation.column))
    at_failures = np.unique(conditions.stress_at(relation.column, rows.time)[rows.failures > 0])
    spared = sorted(set(map(level_name, tested)) - set(map(level_name, at_failures)))
    if len(tested) == 1:
        return f"{relation.column} is {level_name(tested[0])} throughout the test. Test at a second level, {cure}"
    if isinstance(relation, Categorical) and spared:
        return f"No unit of {relation.column} {listed(spared)} failed. Test it for longer, leave it out, {cure}"
    if len(at_failures) == 1:
        level = f"{relation.column} = {level_name(at_failures[0])}"
        return f"Every failure came at {level}, so its effect is not measured. Get failures at a second level, {cure}"
    return None
