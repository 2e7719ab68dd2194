"""What the data still show without a maximum, as tables and as the JSON list `bounds`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxalt.dataset.rows import Data
from jaxalt.engine.optimise.search import NOT_CONVERGED
from jaxalt.fitting.intervals.requests import Request
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import single_bounds
from jaxalt.fitting.summary.by_mode import mode_estimations, separates
from jaxalt.fitting.summary.entries import entry_of, use_table, without_errors
from jaxalt.fitting.summary.results import (
    Interval,
    hopeful_warnings,
    interval_table,
)
from jaxalt.quantities.life import Quantity, quantity_within, question_warnings
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Heading


def _says_nothing(interval: Interval) -> bool:
    return math.isnan(interval.lower) and math.isnan(interval.upper)


def _mode_bounds(
    estimation: Estimation, wanted: Sequence[Quantity | str], request: Request
) -> dict[Quantity | str, Interval]:
    """Where one mode's likelihood grows without bound, the others' own fits still give theirs."""
    apart = mode_estimations(estimation)
    found: dict[Quantity | str, Interval] = {}
    for each in wanted:
        name = each if isinstance(each, str) else each.name
        mode = next((own for own in apart if name.startswith(f"{own}.") or getattr(each, "mode", None) == own), None)
        if mode is not None:
            own = name.removeprefix(f"{mode}.") if isinstance(each, str) else quantity_within(each, apart[mode].model)
            result = single_bounds(apart[mode], [own], request.level, request.side, None)[0]
            found |= {} if _says_nothing(result) else {each: replace(result, quantity=name)}
    return found


def bounds_summary(
    estimation: Estimation, quantities: list[Quantity], request: Request, plan: Plan | None, document: dict[str, Any]
) -> list[Block]:
    """What the data show without a maximum. It fills the document's `bounds`."""
    data, moving = estimation.data, [each for each in estimation.model.parameters if each.name not in estimation.fixed]
    assert isinstance(data, Data)
    wanted: list[Quantity | str] = [*(each.name for each in moving), *quantities]
    results = single_bounds(estimation, wanted, request.level, request.side, plan) if wanted else []
    if all(map(_says_nothing, results)) and separates(estimation):
        apart = _mode_bounds(estimation, wanted, request)
        moving, quantities = (
            [each for each in moving if each.name in apart],
            [each for each in quantities if each in apart],
        )
        wanted, results = list(apart), list(apart.values())
    if all(map(_says_nothing, results)):
        gave_up = estimation.solution.status[0] == NOT_CONVERGED
        return (
            [] if gave_up else ["The likelihood has no highest level to measure from, so there are no bounds either."]
        )
    for quantity, target, each in zip(wanted, estimation.targets(wanted), results, strict=True):
        entry = entry_of(data, quantity, each)
        document["bounds"].append(entry | dict.fromkeys(entry["unbounded"]))
        # Without an estimate, the bounds are the answer.
        furthest = max((end for end in (each.lower, each.upper) if math.isfinite(end)), default=math.nan)
        cautions = [*hopeful_warnings(target, each.side), *question_warnings(target, furthest)]
        document["warnings"] += [caution for caution in cautions if caution not in document["warnings"]]
        if missing := [end for end in ("lower", "upper") if math.isnan(getattr(each, end))]:
            document["warnings"].append(f"The search found no {' or '.join(missing)} bound for {each.quantity}.")
    document["extrapolation"] = verdicts.extrapolation_notes(estimation.model, data, quantities)
    document["interval"] = vars(request) | {"method": results[0].method, "notes": list(results[0].notes)}
    tables = [use_table(data, quantities, results[len(moving) :])] if quantities else []
    tables += [interval_table("parameter", results[: len(moving)], [each.meaning for each in moving])] if moving else []
    shown = [
        table._replace(
            rows=[[row[0], "not determined" if row[1] != row[1] else row[1], *row[2:]] for row in table.rows]
        )
        for table in map(without_errors, tables)
    ]
    return [Heading("What the data still show"), *shown, "\n".join([*document["extrapolation"], *results[0].notes[:1]])]
