"""A fit's status and its warnings, in words. The status comes from the likelihood; the data only explain it."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxalt.data.layouts.lookalikes import unused_column
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.solve.solving import parts_in_order
from jaxalt.fitting.summary.oversights import oversights, profile_warnings
from jaxalt.fitting.summary.stress_curves import lengthening_warnings
from jaxalt.model.batch_designs import free_spreads, freedom_between_batches
from jaxalt.model.contract import BoundModel, ReadingModel, RunOff
from jaxalt.model.labels import data_of_mode, mode_warnings
from jaxalt.quantities.life import Quantity
from jaxalt.stress.relations import Arrhenius, Categorical, temperature_unit
from jaxalt.support.display import counted, show
from jaxalt.support.errors import listed

_FEW_FAILURES = 10
_FEW_BATCHES = 6
_FEW_DEGREES = 4


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [listed(names[:-1]), names[-1]]))


def _drifting(estimation: Estimation) -> dict[str, float]:
    drift = np.nan_to_num(estimation.solution.drift[0])
    names = estimation.model.parameters.names
    return {name: way for name, way in zip(names, drift, strict=True) if abs(way) > 0.02 * np.abs(drift).max()}


def _explanation(estimation: Estimation, data: Data) -> str:
    names, drifting = estimation.model.parameters.names, _drifting(estimation)
    ways = np.sign([drifting.get(name, 0.0) for name in names])
    rising = estimation.solution.status[0] == search.NO_FINITE_MLE
    by_mode = [data_of_mode(estimation.model, data, at) for at in range(len(estimation.model.traits.modes))]
    words = estimation.model.explain(RunOff(names, ways, estimation.fixed, rising, data, by_mode))
    if data.failures or not why_not_exact(estimation):
        return words
    return (
        f"{words} Where the shape and the effect of each stress are known, fix them for a weibull or exponential life, "
        "and use --interval exact --side safe."
    )


def _at_zero(estimation: Estimation) -> list[str]:
    values = zip(estimation.model.parameters, estimation.parameters()[0], strict=True)
    return [each.name for each, value in values if each.floor and not value and each.name not in estimation.fixed]


def message_for(estimation: Estimation, data: Data) -> str:
    words = _verdict(estimation, data)
    return words.replace("he likelihood", "he objective") if estimation.model.traits.estimator else words


def _verdict(estimation: Estimation, data: Data) -> str:
    model, status = estimation.model, estimation.solution.status[0]
    if status == search.CONVERGED:
        return "The likelihood has a maximum here, and no higher value was found."
    if status == search.LOCAL_MAXIMUM and model.traits.spikes:
        return (
            f"This is the best interior maximum from {model.traits.starts} starts. The likelihood can grow without "
            "limit as one part narrows onto a few failures, which is no estimate."
        )
    if status == search.NO_FINITE_MLE and model.traits.spikes:
        return f"No estimate exists. {_explanation(estimation, data)}"
    if status == search.LOCAL_MAXIMUM:
        edge = model.parameters.entries[model.traits.unbounded_in[0]]
        return (
            f"This is the best local maximum inside the range. The likelihood can grow without limit as {edge.name} "
            f"{edge.rise}, which is no estimate."
        )
    if (at_first := estimation.at_first_failure()[0]).any():
        names = [name for name, there in zip(model.parameters.names, at_first, strict=True) if there]
        return f"The likelihood is highest with {_and(names)} at the first failure, which it cannot pass."
    if status == search.AT_BOUND:
        values = zip(model.parameters.names, estimation.parameters()[0], estimation.solution.held[0], strict=True)
        if zeros := _at_zero(estimation):
            return (
                f"The likelihood is highest at {_and(zeros)} = 0: the batches or units differ no more than chance "
                "would make them. Its upper bound says how much they still could."
            )
        ends = [f"{name} = {show(value)}" for name, value, held in values if held and name not in estimation.fixed]
        return f"The maximum lies on the bound {_and(ends)}. The data favour a value beyond it."
    if status == search.NOT_CONVERGED and model.traits.own_function:
        return (
            f"The solver gave up without reaching a maximum. It steps only where {model.traits.own_function} is "
            "finite and keeps its digits, which log(1 - F), exp(x) - 1 and log(1 + x) do not in the tails. Write the "
            "log survival directly, with expm1 and log1p, and check any start, fixed values or bounds."
        )
    if status == search.NOT_CONVERGED:
        return (
            "The solver gave up without reaching a maximum. Check that the model can give these data at all, and any "
            "fixed values or bounds; or try another distribution."
        )
    drifting = _drifting(estimation) or dict.fromkeys(model.parameters.names, 1.0)
    if status == search.NOT_IDENTIFIED:
        names = list(drifting)
        finding = f"tell {_and(names)} apart" if len(names) > 1 else f"determine {names[0]}"
        return f"The data cannot {finding}: many values fit equally well. {_explanation(estimation, data)}"

    def way(name: str) -> str:
        parameter = model.parameters[name]
        falling = "falls to 0" if parameter.range.lower == 0 else "falls without limit"
        return f"{name} {parameter.rise if drifting[name] > 0 else falling}"

    ways = _and(list(map(way, drifting)))
    return f"No estimate exists: the likelihood keeps rising as {ways}. {_explanation(estimation, data)}"


def _piled_failures(model: BoundModel, data: Data) -> list[str]:
    """Runouts that were read as failures pile up at the last time, of the test or of one level."""
    rows, history = rows_of(data), conditions_of(data).histories(model.columns)[1]
    if model.traits.readings:
        return []
    levels = [history == code for code in range(history.max() + 1)] if 0 < history.max() < 50 else []
    for level in (history >= 0, *levels):
        chosen = level & (rows.units > 0)
        times, index = np.unique(rows.time[chosen], return_inverse=True)
        ties = np.bincount(index, rows.failed[chosen])
        piled = len(times) > 1 and ties[-1] >= 3 and ties[-1] > ties[:-1].max()
        if piled and not rows.survived[chosen & (rows.time == times[-1])].any():
            return [
                f"{ties[-1]:,.0f} failures lie at {show(times[-1])}, the last time of their test, as runouts do. If "
                "these units were still running, mark them as censored."
            ]
    return []


def data_warnings(model: BoundModel, data: Data, fixed: Mapping[str, float]) -> list[str]:
    used = [conditions_of(data).find(column) for column in (*model.columns, *filter(None, [model.traits.batches]))]
    warnings = [warning for warning in data.warnings if not warning.startswith(tuple(map(unused_column, used)))]
    warnings += [*_piled_failures(model, data), *mode_warnings(model, data), *profile_warnings(model, data)]
    warnings += filter(None, [model.traits.caution])
    if isinstance(model, ReadingModel):
        warnings += model.reading_warnings(data, fixed)
    if (copies := len(set(conditions_of(data).columns.get("replicate", ())))) > 1 and "replicate" not in model.columns:
        warnings.append(
            f"The {copies:,} replicates in this table are fitted together as one test. For each on its own, run a "
            "study."
        )
    for relation in model.stresses:
        if isinstance(relation, Arrhenius):
            highest = float(conditions_of(data).values(relation.column).astype(float).max())
            if relation.unit == "K" and highest < 273.15:
                warnings.append(
                    f'"{relation.column}" is read as kelvin, but its highest value, {highest:g}, is below freezing. '
                    f'If it is in Celsius, say so: "{relation.column}={relation.kind}:C".'
                )
            elif (stated := temperature_unit(conditions_of(data).find(relation.column))) not in (None, relation.unit):
                warnings.append(
                    f'"{relation.column}" is read in {relation.unit}, as asked, but its header says {stated}. Check '
                    "which is right."
                )
    return list(dict.fromkeys(warnings))


def extrapolation_notes(model: BoundModel, data: Data, quantities: Sequence[Quantity | str]) -> list[str]:
    """How far each use stress lies outside the stresses at which units failed."""
    rows, notes = rows_of(data), []
    uses = [each.at for each in quantities if hasattr(each, "at")]
    for column in dict.fromkeys(
        each.column for each in model.stresses if uses and data.failures and not isinstance(each, Categorical)
    ):
        seen = conditions_of(data).stress_at(column, rows.time)[(rows.failures > 0) & (rows.time > 0)].astype(float)
        low, high = seen.min(), seen.max()
        for use in uses:
            value = max(use.stress[column].astype(float), key=lambda each: max(low - each, each - high))
            if (gap := max(low - value, value - high)) > 0:
                which = "tested" if model.traits.readings else "at which units failed"
                where = f"{gap:.4g} {'below' if value < low else 'above'} the stresses {which}"
                span = (
                    f" ({low:.4g} to {high:.4g}), which is {gap / (high - low):.2g} times their range"
                    if high > low
                    else ""
                )
                notes.append(
                    f"The use stress {column} = {value:g} lies {where}{span}. The bounds assume that the relation "
                    "holds that far."
                )
    return list(dict.fromkeys(notes))


def _few_batches(estimation: Estimation, data: Data) -> list[str]:
    model, conditions = estimation.model, conditions_of(data)
    if not free_spreads(model, estimation.fixed):
        return []
    count = len(np.unique(estimation.batch.rows.batch))
    freedom = freedom_between_batches(model, conditions, estimation.fixed)
    if count >= _FEW_BATCHES and freedom >= _FEW_DEGREES:
        return []
    return [
        f"With {count} batches or units, and {counted(max(freedom, 0), 'degree')} of freedom between them, their "
        "spread is known only roughly, and large-sample bounds are too narrow. Prefer --interval calibrated, or a "
        "posterior."
    ]


def warnings_for(
    estimation: Estimation, data: Data, quantities: Sequence[Quantity | str] = (), method: str = "profile"
) -> list[str]:
    model, solution, warnings = (
        estimation.model,
        estimation.solution,
        data_warnings(estimation.model, data, estimation.fixed),
    )
    if not solution.found[0]:
        return warnings
    warnings += lengthening_warnings(model, solution.free[0], data, quantities)
    warnings += oversights(model, solution.free[0], data)
    if data.failures < max(_FEW_FAILURES, 3 * estimation.free_count) and method != "exact":
        better = ("adjusted", "calibrated") if why_not_exact(estimation) else ("exact",)
        better = ("bootstrap-t", "bootstrap") if model.traits.estimator else better
        advice = "" if method in better else f", and large-sample intervals too narrow. Prefer --interval {better[0]}"
        warnings.append(
            f"Only {counted(data.failures, 'reading' if model.traits.readings else 'failure')} for "
            f"{counted(estimation.free_count, 'parameter')}: estimates are rough{advice}."
        )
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
