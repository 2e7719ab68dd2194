"""A fit's status and its warnings, in words. The status comes from the likelihood; the data only explain it."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from jaxalt.data.layouts.lookalikes import unused_column
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.solve.solving import parts_in_order
from jaxalt.fitting.summary.oversights import oversights, profile_warnings
from jaxalt.fitting.summary.stress_curves import lengthening_warnings, numeric_columns
from jaxalt.model.batch_designs import free_spreads, freedom_between_batches
from jaxalt.model.contract import BoundModel, RunOff
from jaxalt.model.labels import data_of_mode, mode_warnings
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.parameters import Parameter
from jaxalt.options.cures import cure, together
from jaxalt.quantities.contract import Quantity
from jaxalt.stress.profiles import describe_stress
from jaxalt.stress.relations import Arrhenius, is_idle, temperature_unit
from jaxalt.support.display import counted, show
from jaxalt.support.errors import listed
from jaxalt.support.notices import notice, passed_on

# Large-sample intervals are too narrow with fewer failures than this, in all or for each parameter.
_FEW_FAILURES = 10
_FEW_FAILURES_A_PARAMETER = 3
# The same for batches, and for the degrees of freedom between them.
_FEW_BATCHES = 6
_FEW_DEGREES = 4
# A parameter is named as diverging if it drifts by more than this share of the fastest one's drift.
_LEAST_DRIFT_SHARE = 0.02
_FREEZING_KELVIN = 273.15


def _and(names: list[str]) -> str:
    opening = listed(names[:-1])
    last = names[-1]
    return " and ".join(part for part in (opening, last) if part)


def _drifting(estimation: Estimation) -> dict[str, float]:
    """The parameters that were still moving when the search stopped, each with its signed drift."""
    drifts = np.nan_to_num(estimation.solution.drift[0])
    least = _LEAST_DRIFT_SHARE * np.abs(drifts).max()
    names = estimation.model.parameters.names
    return {name: drift for name, drift in zip(names, drifts, strict=True) if abs(drift) > least}


def _explanation(estimation: Estimation, data: Data) -> str:
    model = estimation.model
    drifting = _drifting(estimation)
    divergence = RunOff(
        names=model.parameters.names,
        ways=np.sign([drifting.get(name, 0.0) for name in model.parameters.names]),
        fixed=estimation.fixed,
        rising=estimation.solution.status[0] == search.NO_FINITE_MLE,
        data=data,
        by_mode=[data_of_mode(model, data, index) for index in range(len(model.modes))],
    )
    words = model.explain(divergence)
    if data.failures or not why_not_exact(estimation):
        return words
    return notice(
        "no-failures",
        "{words} Where the shape and the effect of each stress are known, fix them for a weibull or exponential "
        "life, and use {exact_bound}.",
        words=words,
        exact_bound=together("no-failures", cure("interval", "exact"), cure("side", "safe")),
    )


def _local_maximum_verdict(model: BoundModel) -> str:
    if model.traits.spikes:
        return (
            f"This is the best interior maximum from {model.traits.starts} starts. The likelihood can grow without "
            "limit as one part narrows onto a few failures, which is no estimate."
        )
    threshold = model.parameters.entries[model.traits.unbounded_in[0]]
    return (
        f"This is the best local maximum inside the range. The likelihood can grow without limit as {threshold.name} "
        f"{threshold.rise}, which is no estimate."
    )


def _at_bound_verdict(estimation: Estimation) -> str:
    zero_spreads = []
    on_bounds = []
    values = estimation.parameters()[0]
    for parameter, value, held in zip(estimation.model.parameters, values, estimation.solution.held[0], strict=True):
        if parameter.name in estimation.fixed:
            continue
        if parameter.floor and value == 0:
            zero_spreads.append(parameter.name)
        if held:
            on_bounds.append(f"{parameter.name} = {show(value)}")
    if zero_spreads:
        return (
            f"The likelihood is highest at {_and(zero_spreads)} = 0: the batches or units differ no more than chance "
            "would make them. Its upper bound says how much they still could."
        )
    return f"The maximum lies on the bound {_and(on_bounds)}. The data favour a value beyond it."


def _not_converged_verdict(model: BoundModel) -> str:
    if model.traits.own_function:
        return (
            f"The solver gave up without reaching a maximum. It steps only where {model.traits.own_function} is "
            "finite and keeps its digits, which log(1 - F), exp(x) - 1 and log(1 + x) do not in the tails. Write the "
            "log survival directly, with expm1 and log1p, and check any start, fixed values or bounds."
        )
    return (
        "The solver gave up without reaching a maximum. Check that the model can give these data at all, and any "
        "fixed values or bounds; or try another distribution."
    )


def _describe_drift(parameter: Parameter, drift: float) -> str:
    if drift > 0:
        return f"{parameter.name} {parameter.rise}"
    if np.isfinite(parameter.range.lower):
        return f"{parameter.name} falls to {parameter.range.lower:g}"
    return f"{parameter.name} falls without limit"


def _no_maximum_verdict(estimation: Estimation, data: Data) -> str:
    """For a likelihood that is flat in some direction, or keeps rising in it."""
    parameters = estimation.model.parameters
    drifting = _drifting(estimation) or dict.fromkeys(parameters.names, 1.0)
    explanation = _explanation(estimation, data)
    if estimation.solution.status[0] == search.NOT_IDENTIFIED:
        names = list(drifting)
        finding = f"tell {_and(names)} apart" if len(names) > 1 else f"determine {names[0]}"
        return passed_on(f"The data cannot {finding}: many values fit equally well. {explanation}", explanation)
    drifts = [_describe_drift(parameters[name], drift) for name, drift in drifting.items()]
    finding = f"No estimate exists: the likelihood keeps rising as {_and(drifts)}."
    return passed_on(f"{finding} {explanation}", explanation)


def _verdict(estimation: Estimation, data: Data) -> str:
    model = estimation.model
    status = estimation.solution.status[0]
    if status == search.CONVERGED:
        return "The likelihood has a maximum here, and no higher value was found."
    if status == search.LOCAL_MAXIMUM:
        return _local_maximum_verdict(model)
    if status == search.NO_FINITE_MLE and model.traits.spikes:
        explanation = _explanation(estimation, data)
        return passed_on(f"No estimate exists. {explanation}", explanation)
    at_first_failure = list(compress(model.parameters.names, estimation.at_first_failure()[0]))
    if at_first_failure:
        return f"The likelihood is highest with {_and(at_first_failure)} at the first failure, which it cannot pass."
    if status == search.AT_BOUND:
        return _at_bound_verdict(estimation)
    if status == search.NOT_CONVERGED:
        return _not_converged_verdict(model)
    return _no_maximum_verdict(estimation, data)


def message_for(estimation: Estimation, data: Data) -> str:
    return estimation.estimator.reworded(_verdict(estimation, data))


def _file_warnings(model: BoundModel, data: Data) -> list[str]:
    """Those from reading the data, less any that call a column unused which this model uses."""
    answered = tuple(unused_column(conditions_of(data).find(column)) for column in model.columns_read)
    return [warning for warning in data.warnings if not warning.startswith(answered)]


def _replicate_warnings(model: BoundModel, conditions: Conditions) -> list[str]:
    count = len(set(conditions.columns.get("replicate", ())))
    if count < 2 or "replicate" in model.columns:
        return []
    return [
        f"The {count:,} replicates in this table are fitted together as one test. For each on its own, run a study."
    ]


def _temperature_warnings(relation: Arrhenius, conditions: Conditions) -> list[str]:
    highest = float(conditions.values(relation.column).astype(float).max())
    if relation.unit == "K" and highest < _FREEZING_KELVIN:
        return [
            f'"{relation.column}" is read as kelvin, but its highest value, {highest:g}, is below freezing. '
            f'If it is in Celsius, say so: "{relation.column}={relation.kind}:C".'
        ]
    header_unit = temperature_unit(conditions.find(relation.column))
    if header_unit not in (None, relation.unit):
        return [
            f'"{relation.column}" is read in {relation.unit}, as asked, but its header says {header_unit}. Check '
            "which is right."
        ]
    return []


def data_warnings(model: BoundModel, data: Data, fixed: Mapping[str, float]) -> list[str]:
    """The warnings that need no estimate."""
    conditions = conditions_of(data)
    warnings = _file_warnings(model, data)
    warnings += observation_of(model).warnings(data, fixed)
    warnings += mode_warnings(model, data)
    warnings += profile_warnings(model, data)
    if model.traits.caution:
        warnings.append(model.traits.caution)
    warnings += _replicate_warnings(model, conditions)
    for relation in model.stresses:
        if isinstance(relation, Arrhenius):
            warnings += _temperature_warnings(relation, conditions)
    return list(dict.fromkeys(warnings))


def _extrapolation_note(
    model: BoundModel, column: str, use_values: Float[np.ndarray, "knots"], lowest: float, highest: float
) -> str | None:
    """For the use value that is furthest outside the stresses from `lowest` to `highest`, if any is."""

    def gap_to(value: float) -> float:
        return max(lowest - value, value - highest)

    value = max(use_values.min(), use_values.max(), key=gap_to)
    gap = gap_to(value)
    if not gap > 0:
        return None
    direction = "below" if value < lowest else "above"
    which = observation_of(model).telling_stresses
    span = ""
    if highest > lowest:
        span = f" ({lowest:.4g} to {highest:.4g}), which is {gap / (highest - lowest):.2g} times their range"
    use = describe_stress({column: value}, model.stress_units)
    return (
        f"The use stress {use} lies {gap:.4g} {direction} the stresses {which}{span}. The bounds assume that the "
        "relation holds that far."
    )


def extrapolation_notes(model: BoundModel, data: Data, quantities: Sequence[Quantity | str]) -> list[str]:
    """How far each use stress lies outside the stresses at which units failed."""
    # Quantities of several unrelated classes have a use stress, and so may a user's.
    uses = [quantity.at for quantity in quantities if hasattr(quantity, "at")]
    if not uses or not data.failures:
        return []
    rows = rows_of(data)
    failed_in_test = (rows.failures > 0) & (rows.time > 0)
    notes = []
    for column in numeric_columns(model):
        stresses = conditions_of(data).stress_at(column, rows.time)[failed_in_test].astype(float)
        lowest = stresses.min()
        highest = stresses.max()
        relation = next(each for each in model.stresses if each.column == column)
        for use in uses:
            values = use.stress[column].astype(float)
            at_work = values[~is_idle(relation, values)]
            if at_work.size and (note := _extrapolation_note(model, column, at_work, lowest, highest)):
                notes.append(note)
    return list(dict.fromkeys(notes))


def _small_sample_methods(estimation: Estimation) -> tuple[str, ...]:
    """The interval methods that hold with few failures, the best first."""
    if not estimation.estimator.has_likelihood:
        return ("bootstrap-t", "bootstrap")
    if why_not_exact(estimation):
        return ("adjusted", "calibrated")
    return ("exact",)


def _few_failures(estimation: Estimation, data: Data, method: str) -> list[str]:
    enough = max(_FEW_FAILURES, _FEW_FAILURES_A_PARAMETER * estimation.free_count)
    if data.failures >= enough or method == "exact":
        return []
    better_methods = _small_sample_methods(estimation)
    advice = ""
    if method not in better_methods:
        advice = notice(
            "few-failures",
            ", and large-sample intervals too narrow. Prefer {interval}",
            interval=cure("interval", better_methods[0]),
        )
    observation = observation_of(estimation.model).noun
    found = f"Only {counted(data.failures, observation)} for {counted(estimation.free_count, 'parameter')}"
    return [passed_on(f"{found}: estimates are rough{advice}.", advice)]


def _few_batches(estimation: Estimation, data: Data) -> list[str]:
    model = estimation.model
    if not free_spreads(model, estimation.fixed):
        return []
    count = len(np.unique(estimation.batch.rows.batch))
    freedom = freedom_between_batches(model, conditions_of(data), estimation.fixed)
    if count >= _FEW_BATCHES and freedom >= _FEW_DEGREES:
        return []
    return [
        notice(
            "few-batches",
            "With {count} batches or units, and {degrees} of freedom between them, their spread is known only "
            "roughly, and large-sample bounds are too narrow. Prefer {calibrated}, or a posterior.",
            count=count,
            degrees=counted(max(freedom, 0), "degree"),
            calibrated=cure("interval", "calibrated"),
        )
    ]


def warnings_for(
    estimation: Estimation, data: Data, quantities: Sequence[Quantity | str] = (), method: str = "profile"
) -> list[str]:
    model = estimation.model
    solution = estimation.solution
    warnings = data_warnings(model, data, estimation.fixed)
    if not solution.found[0]:
        return warnings
    warnings += lengthening_warnings(model, solution.free[0], data, quantities)
    warnings += oversights(model, estimation.batch.fitted(data, solution.free[0]))
    warnings += _few_failures(estimation, data, method)
    warnings += _few_batches(estimation, data)
    if not parts_in_order(model, estimation.batch, estimation.limits, solution.free)[0]:
        warnings.append(
            'The population named "early" is the later one here, since the fixed values and bounds allow no maximum '
            "in the other order. Check which population each was meant for."
        )
    if solution.status[0] == search.AT_BOUND and not estimation.at_first_failure().any():
        warnings.append(
            "Standard errors and Wald intervals treat a parameter on its bound as known. Prefer profile ones."
        )
    return warnings
