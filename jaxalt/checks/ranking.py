"""Several models of the same data, ranked by AICc, with what each says of life at use."""

import math
from collections.abc import Sequence
from typing import Any

from jaxalt.dataset.rows import Data, data_size, rows_of
from jaxalt.engine.execution.runtime import in_parallel
from jaxalt.fitting.fits import estimation_of, fit
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.fitting.summary.answers import single_intervals
from jaxalt.fitting.summary.entries import place_of
from jaxalt.fitting.summary.results import Summary, end_headers, interval_cells, interval_to_dict
from jaxalt.fitting.summary.summaries import describe_data
from jaxalt.model.catalogue import model_words
from jaxalt.model.model import Model
from jaxalt.quantities.life import Quantity, as_quantities, describe_use, quantity_within, target_of
from jaxalt.support.display import Block, Table, show
from jaxalt.support.errors import InputError

# Models within this much AICc of the best have some support (Burnham and Anderson, 2002).
_PLAUSIBLE = 4.0


def compare(
    models: Sequence[Model],
    data: Data,
    quantities: Sequence[Quantity] = (),
    method: str = "profile",
    *,
    level: float = 0.95,
    side: str = "both",
    resamples: int = 1999,
    seed: int = 0,
) -> Summary:
    """Fit each model, and rank them by AICc. A model without an estimate comes last, with its verdict."""
    request, resampling, quantities = (
        Request(method, level, side),
        Resampling(resamples, seed),
        as_quantities(quantities),
    )
    if isinstance(models, Model) or not models:
        raise InputError("Give a list of one or more models to compare.")

    if len({bound_to(model, data).traits.modes for model in models}) > 1:
        raise InputError(
            "A likelihood with modes is of more data than one without. Give all the models the same modes."
        )

    if len({bound_to(model, data).traits.increments for model in models}) > 1 and not rows_of(data).time.all():
        raise InputError(
            "A process takes the readings at time 0 as given, and other models fit them, so their AICc do not compare. "
            "Compare processes alone. If every unit starts at one value, you can also leave those readings out and "
            'state it: --where "time>0" --origin VALUE.'
        )
    if len({bound_to(model, data).traits.from_first_readings for model in models}) > 1:
        raise InputError(
            "With --origin first, a process takes each unit's first reading as given, and other models fit it, so "
            "their AICc do not compare. Compare such processes alone."
        )

    def entry(model: Model) -> tuple[dict[str, Any], list[Any]]:
        result = fit(model, data)
        bound, (stress, extras) = estimation_of(result).model, model_words(result.model)
        own = [quantity_within(each, bound) for each in quantities]
        estimation_of(result).targets(own)
        intervals = (
            single_intervals(estimation_of(result), own, request, resampling) if own and result.has_estimate else []
        )
        criteria = {
            key: getattr(result, key) if result.has_estimate else None
            for key in ("log_likelihood", "aic", "aicc", "bic")
        }
        names = {
            "model": str(result.model),
            "life": bound.traits.life,
            "stress": stress,
            "parts": extras,
        }
        warnings = dict.fromkeys([*result.warnings, *(warning for each in intervals for warning in each.warnings)])
        verdict = {"status": result.status, "message": result.message, "warnings": list(warnings)}
        return names | verdict | criteria | {
            "predictions": [
                {"quantity": i.quantity} | interval_to_dict(i) | place_of(q)
                for i, q in zip(intervals, own, strict=False)
            ]
        }, intervals

    ranked = sorted(
        in_parallel(entry, list(models)), key=lambda pair: (pair[0]["aicc"] is None, pair[0]["aicc"], pair[0]["aic"])
    )
    found = [each for each, _ in ranked if each["aicc"] is not None]
    for each in found:
        key = "aicc" if math.isfinite(found[0]["aicc"]) else "aic"
        each["delta_aicc"] = each[key] - found[0][key]
    for each in found:
        each["weight"] = math.exp(-each["delta_aicc"] / 2) / sum(math.exp(-other["delta_aicc"] / 2) for other in found)

    first = bound_to(models[0], data)
    sides = [[each.side for each in column] for column in zip(*(row for _, row in ranked if row), strict=True)]
    sides = sides or [[request.side_of(target_of(first, quantity_within(each, first)))] for each in quantities]
    ends = [end_headers(column, level) for column in sides]
    header = [
        "life",
        "relation",
        "verdict",
        "AICc",
        "above best",
        *(cell for each, own in zip(quantities, ends, strict=True) for cell in (each.name, *own.values())),
    ]
    rows = []
    for each, intervals in ranked:
        cells = [cell for own in map(interval_cells, intervals, ends) for cell in (own[1], *own[3:])]
        criteria = [f"{each[key]:.2f}" for key in ("aicc", "delta_aicc")] if each in found else []
        row = [
            each["life"],
            ", ".join([*each["stress"].values(), *each["parts"]]) or "none",
            each["status"],
            *criteria,
            *cells,
        ]
        rows.append(row + [None] * (len(header) - len(row)))
    blocks: list[Block] = [Table(header, rows, labels=3)]
    plausible = [
        each["predictions"][0]["estimate"] for each in found if each["predictions"] and each["delta_aicc"] <= _PLAUSIBLE
    ]
    if len(plausible) > 1 and min(plausible) > 0 and max(plausible) < math.inf:
        blocks.append(
            f"The {len(plausible)} models within {_PLAUSIBLE:g} of the best AICc put {quantities[0].name} between "
            f"{show(min(plausible))} and {show(max(plausible))}, a factor of {max(plausible) / min(plausible):.3g}. "
            "The data cannot choose among them, and no one interval shows this doubt."
        )
    blocks += [f"{each['model']}: {each['message']}" for each, _ in ranked if each not in found]
    warnings = list(dict.fromkeys(warning for each in found[:1] for warning in each["warnings"]))
    document = {"models": [each for each, _ in ranked], "warnings": warnings, "interval": vars(request)}
    opening = data_size(data) + (
        f"; {request}s {describe_use(quantities)[0].removeprefix('quantity')}" if quantities else ""
    )
    return Summary(document | {"data": describe_data(first, data)["data"]}, [opening], blocks)
