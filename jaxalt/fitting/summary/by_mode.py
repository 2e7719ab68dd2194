"""A fit with failure modes, mode by mode: each one's own verdict, and its weight in the test and at use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate, linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import data_of_mode, rows_for
from jaxalt.model.model import mode_model, options_of
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import Quantile, Quantity, UseQuantity, describe_place, target_of
from jaxalt.quantities.modes import ModeGain, ModeShare
from jaxalt.support.display import Block, Table, show


def with_each_mode(modes: Sequence[str], quantities: Sequence[Quantity]) -> list[Quantity]:
    """The system's quantities, followed by each mode's alone."""
    whole = [each for each in quantities if isinstance(each, UseQuantity) and not isinstance(each, NextLife)]
    alone = (
        each.of_mode(mode)
        for mode in modes
        for each in whole
        if modes[1:] and each.mode is None and mode.casefold() not in map(str.casefold, each.removed_modes)
    )
    return [*quantities, *(each for each in alone if each not in quantities)]


def separates(estimation: Estimation) -> bool:
    """Whether the likelihood is a product of one for each mode."""
    rows, options = estimation.batch.rows, options_of(estimation.model.given)
    return (
        rows.cause is not None
        and rows.masked is None
        and rows.between is None
        and not {"copula", "random"} & {*options}
    )


def mode_estimations(estimation: Estimation) -> dict[str, Estimation]:
    """Each mode on its own, with every other failure censored."""
    model, data, found = estimation.model, estimation.data, {}
    assert isinstance(data, Data)
    for index, mode in enumerate(model.traits.modes):
        own = data_of_mode(model, data, index)
        fixed, bounds = (
            {name.removeprefix(f"{mode}."): value for name, value in given.items() if name.startswith(f"{mode}.")}
            for given in (estimation.fixed, estimation.bounds)
        )
        found[mode] = estimate(bound_to(mode_model(model.given, mode), own), own, fixed, bounds)  # type: ignore[arg-type]
    return found


def _named_failures(model: BoundModel, data: Data) -> list[int]:
    rows = rows_for(model, data)
    return [int(np.sum(rows.failures * (rows.cause == 1 << bit))) for bit in range(len(model.traits.modes))]


def mode_verdicts(estimation: Estimation) -> tuple[list[dict[str, Any]], list[Block]]:
    """For a fit without an estimate."""
    assert isinstance(estimation.data, Data)
    own = zip(mode_estimations(estimation).items(), _named_failures(estimation.model, estimation.data), strict=True)
    entries = [{"mode": mode, "failures": n, "status": STATUSES[each.solution.status[0]]} for (mode, each), n in own]
    return entries, [Table(["mode", "failures", "verdict on its own"], [list(each.values()) for each in entries])]


def mode_weights(
    model: BoundModel, free: np.ndarray, data: Data, quantities: Sequence[Quantity]
) -> tuple[list[dict[str, Any]], list[Block], list[str]]:
    """Each mode's failures, and its share and gain at the first use stress: as JSON, a table and warnings."""
    modes, counts = model.traits.modes, _named_failures(model, data)
    entries: list[dict[str, Any]] = [{"mode": mode, "failures": n} for mode, n in zip(modes, counts, strict=True)]
    first = next((each for each in quantities if isinstance(each, UseQuantity)), None)
    if first is None or len(modes) < 2:
        return entries, [Table(["mode", "failures"], [list(each.values()) for each in entries])], []
    p = next((each.p for each in quantities if isinstance(each, Quantile)), 0.1)
    targets = [target_of(model, kind(mode, first.at, p=p)) for kind in (ModeShare, ModeGain) for mode in modes]
    shares, gains = unlinked(targets, linearise_at(model, targets, free[None]).value).reshape(2, -1)
    for entry, share, gain in zip(entries, shares, gains, strict=True):
        entry |= {"p": p, "share_at_use": share, "gain": gain}
    header = ["mode", "failures", f"share at use, up to quantile({p:g})", "gain if designed out"]
    rows = [[e["mode"], e["failures"], show(e["share_at_use"], 3), show(e["gain"], 4)] for e in entries]
    leader, place = int(np.argmax(shares)), describe_place(Quantile(p, first.at))
    warning = (
        f"{modes[int(np.argmax(counts))]} led in the test, but {modes[leader]} leads {place and f'at {place} '}up to "
        f"quantile({p:g}), with {shares[leader]:.0%} of the failures. That rests on its {counts[leader]:,} in the test."
    )
    return entries, [Table(header, rows)], [warning] if counts[leader] < max(counts) and shares[leader] > 0 else []
