"""What the data still show without a maximum, as tables and as the JSON list `bounds`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from jaxalt.dataset.rows import Data
from jaxalt.engine.optimise.search import NOT_CONVERGED
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import single_bounds
from jaxalt.fitting.summary.by_mode import mode_estimations, separates
from jaxalt.fitting.summary.entries import entry_of, use_table, without_errors
from jaxalt.fitting.summary.results import Interval, hopeful_warnings, interval_table
from jaxalt.quantities.contract import Quantity, Target, quantity_within
from jaxalt.quantities.held_profiles import question_warnings
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Heading, Table


def _says_nothing(interval: Interval) -> bool:
    return math.isnan(interval.lower) and math.isnan(interval.upper)


def _name_of(quantity: Quantity | str) -> str:
    return quantity if isinstance(quantity, str) else quantity.name


def _mode_of(quantity: Quantity | str, modes: Iterable[str]) -> str | None:
    """The mode that a parameter or a quantity belongs to, if any."""
    for mode in modes:
        asked_of_mode = isinstance(quantity, Quantity) and quantity.mode == mode
        if asked_of_mode or _name_of(quantity).startswith(f"{mode}."):
            return mode
    return None


def _mode_bounds(
    estimation: Estimation, wanted: Sequence[Quantity | str], request: Request
) -> dict[Quantity | str, Interval]:
    """Where one mode's likelihood grows without bound, the others' separate fits still give their bounds."""
    by_mode = mode_estimations(estimation)
    intervals: dict[Quantity | str, Interval] = {}
    for quantity in wanted:
        mode = _mode_of(quantity, by_mode)
        if mode is None:
            continue
        within_mode: Quantity | str
        if isinstance(quantity, str):
            within_mode = quantity.removeprefix(f"{mode}.")
        else:
            within_mode = quantity_within(quantity, by_mode[mode].model)
        interval = single_bounds(by_mode[mode], [within_mode], request.level, request.side, None)[0]
        if not _says_nothing(interval):
            intervals[quantity] = replace(interval, quantity=_name_of(quantity))
    return intervals


def _add_bound(
    document: dict[str, Any], data: Data, quantity: Quantity | str, target: Target, interval: Interval
) -> None:
    """Adds its entry and its warnings."""
    entry = entry_of(data, quantity, interval)
    for side in entry["unbounded"]:
        entry[side] = None
    document["bounds"].append(entry)

    # Without an estimate, the bounds are the answer.
    ends = {"lower": interval.lower, "upper": interval.upper}
    furthest = max((end for end in ends.values() if math.isfinite(end)), default=math.nan)
    warnings = [*hopeful_warnings(target, interval.side), *question_warnings(target, furthest)]
    document["warnings"] += [warning for warning in warnings if warning not in document["warnings"]]
    missing = [side for side, end in ends.items() if math.isnan(end)]
    if missing:
        document["warnings"].append(f"The search found no {' or '.join(missing)} bound for {interval.quantity}.")


def _as_bounds_table(table: Table) -> Table:
    """A table of intervals, with no standard errors and with words for a missing estimate."""
    table = without_errors(table)
    rows = []
    for name, estimate, *bounds in table.rows:
        if isinstance(estimate, float) and math.isnan(estimate):
            estimate = "not determined"
        rows.append([name, estimate, *bounds])
    return table._replace(rows=rows)


def bounds_summary(
    estimation: Estimation, quantities: list[Quantity], request: Request, plan: Plan | None, document: dict[str, Any]
) -> list[Block]:
    """What the data show without a maximum. It fills the document's `bounds`."""
    data = estimation.data
    assert isinstance(data, Data)
    parameters = [parameter for parameter in estimation.model.parameters if parameter.name not in estimation.fixed]
    wanted: list[Quantity | str] = [*(parameter.name for parameter in parameters), *quantities]
    intervals = single_bounds(estimation, wanted, request.level, request.side, plan) if wanted else []
    if all(map(_says_nothing, intervals)) and separates(estimation):
        from_modes = _mode_bounds(estimation, wanted, request)
        parameters = [parameter for parameter in parameters if parameter.name in from_modes]
        quantities = [quantity for quantity in quantities if quantity in from_modes]
        wanted = list(from_modes)
        intervals = list(from_modes.values())
    if all(map(_says_nothing, intervals)):
        if estimation.solution.status[0] == NOT_CONVERGED:
            return []
        return ["The likelihood has no highest level to measure from, so there are no bounds either."]

    for quantity, target, interval in zip(wanted, estimation.targets(wanted), intervals, strict=True):
        _add_bound(document, data, quantity, target, interval)
    first = intervals[0]
    document["extrapolation"] = verdicts.extrapolation_notes(estimation.model, data, quantities)
    document["interval"] = asdict(request) | {"method": first.method, "notes": list(first.notes)}

    parameter_intervals = intervals[: len(parameters)]
    quantity_intervals = intervals[len(parameters) :]
    blocks: list[Block] = [Heading("What the data still show")]
    if quantities:
        blocks.append(_as_bounds_table(use_table(estimation.model, data, quantities, quantity_intervals)))
    if parameters:
        meanings = [parameter.meaning for parameter in parameters]
        blocks.append(_as_bounds_table(interval_table("parameter", parameter_intervals, meanings)))
    method_notes = first.notes[:1]
    blocks.append("\n".join([*document["extrapolation"], *method_notes]))
    return blocks
