"""Which plots a report has: those that the kind of observation lists, less any that cannot be drawn."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from jaxalt.bayes.posteriors import Posterior, sampled_in
from jaxalt.fitting.fits import Fit, estimation_of
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.observations.choice import observation_of
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.life import MeanLife
from jaxalt.report import data_plots, estimate_plots, mode_plots, reading_plots
from jaxalt.report.curves import Result, centre, model_of, stress_groups
from jaxalt.stress.profiles import Stress, as_profile
from jaxalt.stress.relations import domain_of

# It draws one plot on the axes `ax`, and returns them.
Drawing = Callable[..., Any]
# A linked value this large stands for an end of the quantity's range.
_END_OF_RANGE = 1e29
# Each gets two plots on a posterior's page.
_MOST_KNOTS_FOR_PROFILES = 2000
_MOST_PARAMETERS_DRAWN = 8


def _is_inside(result: Result, quantity: Quantity) -> bool:
    """Whether it has a curve to draw, and is not stuck at an end of its range."""
    model = model_of(result)
    linear = linearise_at(model, [target_of(model, quantity)], centre(result)[None])
    return bool(abs(linear.value[0, 0]) < _END_OF_RANGE)


def _use_stress(quantities: Sequence[Quantity]) -> Stress | None:
    """That of the first quantity which has one."""
    for quantity in quantities:
        if hasattr(quantity, "at"):
            return quantity.at
    return None


def _is_long(use: Stress | None) -> bool:
    return len(as_profile(use).time) > _MOST_KNOTS_FOR_PROFILES


def _fixed(result: Result) -> Mapping[str, float]:
    if isinstance(result, Fit):
        return estimation_of(result).fixed
    return sampled_in(result).fixed


def _uncertainty_drawings(result: Result, quantities: Sequence[Quantity], level: float) -> Iterable[Drawing]:
    """Profiles or posterior draws, of the first quantity that has a curve and of some parameters."""
    model = model_of(result)
    drawable = [
        quantity for quantity in quantities if not isinstance(quantity, MeanLife) and _is_inside(result, quantity)
    ]
    estimated = [name for name in model.parameters.names if name not in _fixed(result)]
    subjects: list[Quantity | str] = [*drawable[:1]]
    if isinstance(result, Posterior):
        subjects += estimated[:_MOST_PARAMETERS_DRAWN]
        for subject in subjects:
            yield partial(estimate_plots.plot_density, result, subject, level=level)
            yield partial(estimate_plots.plot_trace, result, subject)
    elif estimation_of(result).estimator.has_likelihood:
        # The first parameter is usually the intercept, which says little alone.
        subjects = [] if _is_long(_use_stress(quantities)) else subjects
        subjects += estimated[1:2]
        for subject in subjects:
            yield partial(estimate_plots.plot_profile, result, subject, level=level)


class _Subject(NamedTuple):
    """What the plots are of."""

    result: Result
    use: Stress | None
    level: float

    @property
    def use_is_known(self) -> bool:
        return self.use is not None or not model_of(self.result).columns

    @property
    def method(self) -> str:
        """Of the bands. Each point of a profile's would pass through a long log many times."""
        return "wald" if _is_long(self.use) else "profile"

    @property
    def use_in_model(self) -> Stress | None:
        return self.use if model_of(self.result).columns else None


def _readings(subject: _Subject) -> Iterable[Drawing]:
    yield partial(reading_plots.plot_readings, subject.result)


def _stress(subject: _Subject) -> Iterable[Drawing]:
    for column in model_of(subject.result).columns:
        yield partial(data_plots.plot_stress, subject.result, column=column)


def _bounds(subject: _Subject) -> Iterable[Drawing]:
    """Those that still hold where there is no estimate."""
    result = subject.result
    if isinstance(result, Fit) and estimation_of(result).estimator.has_likelihood and subject.use_is_known:
        yield from estimate_plots.bounds_drawings(result, subject.use, subject.level)


def _probability(subject: _Subject) -> Iterable[Drawing]:
    yield partial(
        data_plots.plot_probability, subject.result, subject.use_in_model, method=subject.method, level=subject.level
    )


def _life_against_stress(subject: _Subject) -> Iterable[Drawing]:
    for column in model_of(subject.result).columns:
        yield partial(data_plots.plot_life_stress, subject.result, subject.use, column=column)


def _path(subject: _Subject) -> Iterable[Drawing]:
    if subject.use_is_known:
        yield partial(reading_plots.plot_path, subject.result, subject.use, method=subject.method, level=subject.level)


def _modes(subject: _Subject) -> Iterable[Drawing]:
    result = subject.result
    model = model_of(result)
    if len(model.modes) < 2:
        return
    numeric_columns = [relation.column for relation in model.stresses if not domain_of(relation).has_levels]
    for column in dict.fromkeys(numeric_columns):
        yield partial(mode_plots.plot_mode_lives, result, subject.use, column=column)
    if stress_groups(result):
        yield partial(mode_plots.plot_incidence, result)
        for mode in model.modes:
            yield partial(mode_plots.plot_mode_probability, result, mode, subject.use)


def _life_at_use(subject: _Subject) -> Iterable[Drawing]:
    if subject.use_is_known:
        yield partial(
            estimate_plots.plot_reliability,
            subject.result,
            subject.use_in_model,
            method=subject.method,
            level=subject.level,
        )
        yield partial(
            estimate_plots.plot_hazard, subject.result, subject.use_in_model, method=subject.method, level=subject.level
        )


def _residuals(subject: _Subject) -> Iterable[Drawing]:
    yield partial(data_plots.plot_residuals, subject.result)


_OF_THE_DATA = {"readings": _readings, "stress": _stress}
_WITHOUT_AN_ESTIMATE = _OF_THE_DATA | {"bounds": _bounds}
_WITH_AN_ESTIMATE = _OF_THE_DATA | {
    "probability": _probability,
    "life against stress": _life_against_stress,
    "path": _path,
    "modes": _modes,
    "life at use": _life_at_use,
    "residuals": _residuals,
}


def drawings_of(result: Result, quantities: Sequence[Quantity], level: float) -> Iterable[Drawing]:
    subject = _Subject(result=result, use=_use_stress(quantities), level=level)
    possible = _WITH_AN_ESTIMATE if result.has_estimate else _WITHOUT_AN_ESTIMATE
    for name in observation_of(model_of(result)).plots:
        if name in possible:
            yield from possible[name](subject)
    if result.has_estimate:
        yield from _uncertainty_drawings(result, quantities, level)
