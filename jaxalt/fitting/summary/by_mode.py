"""A fit with failure modes, mode by mode: each one's own verdict, and its weight in the test and at use."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxalt.dataset.rows import Data
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.solve.estimation import Estimation, bound_to, estimate, values_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import data_of_mode, rows_for
from jaxalt.model.model import given_model, mode_model, options_of
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import Quantile, UseQuantity, first_quantile_share
from jaxalt.quantities.modes import ModeGain, ModeShare
from jaxalt.quantities.places import describe_place
from jaxalt.stress.profiles import Profile
from jaxalt.support.display import Block, Table, show

_Setting = TypeVar("_Setting")


def _applies_to_mode(quantity: Quantity, mode: str) -> bool:
    """Whether it is a quantity of the system that can be asked of that mode alone."""
    if not isinstance(quantity, UseQuantity) or isinstance(quantity, NextLife):
        return False
    removed = {name.casefold() for name in quantity.removed_modes}
    return quantity.mode is None and mode.casefold() not in removed


def with_each_mode(modes: Sequence[str], quantities: Sequence[Quantity]) -> list[Quantity]:
    """The system's quantities, followed by each mode's alone."""
    if len(modes) < 2:
        return list(quantities)
    alone = [quantity.of_mode(mode) for mode in modes for quantity in quantities if _applies_to_mode(quantity, mode)]
    not_yet_asked = [quantity for quantity in alone if quantity not in quantities]
    return [*quantities, *not_yet_asked]


def separates(estimation: Estimation) -> bool:
    """Whether the likelihood is a product of one for each mode."""
    rows = estimation.batch.rows
    options = options_of(given_model(estimation.model))
    times_and_causes_known = rows.cause is not None and rows.masked is None and rows.between is None
    independent = options.keys().isdisjoint({"copula", "random", "share"})
    return times_and_causes_known and independent


def _settings_of_mode(mode: str, by_parameter: Mapping[str, _Setting], shared: Sequence[str]) -> dict[str, _Setting]:
    """The fixed values or bounds of one mode, under the names that it has as a model by itself."""
    prefix = f"{mode}."
    names = [name for name in by_parameter if name.startswith(prefix) or name in shared]
    return {name.removeprefix(prefix): by_parameter[name] for name in names}


def mode_estimations(estimation: Estimation) -> dict[str, Estimation]:
    """Each mode by itself, with every other failure censored."""
    model = estimation.model
    assert isinstance(estimation.data, Data)
    shared = options_of(given_model(model)).get("share", ())
    by_mode = {}
    for index, mode in enumerate(model.modes):
        mode_data = data_of_mode(model, estimation.data, index)
        fixed = _settings_of_mode(mode, estimation.fixed, shared)
        bounds = _settings_of_mode(mode, estimation.bounds, shared)
        single_mode = bound_to(mode_model(given_model(model), mode), mode_data)
        by_mode[mode] = estimate(single_mode, mode_data, fixed, bounds)
    return by_mode


def _failures_by_mode(model: BoundModel, data: Data) -> list[int]:
    """Masked failures count for no mode."""
    rows = rows_for(model, data)
    causes = [1 << index for index in range(len(model.modes))]
    return [int(np.sum(rows.failures * (rows.cause == cause))) for cause in causes]


def mode_verdicts(estimation: Estimation) -> tuple[list[dict[str, Any]], list[Block]]:
    """For a fit without an estimate."""
    assert isinstance(estimation.data, Data)
    by_mode = mode_estimations(estimation)
    counts = _failures_by_mode(estimation.model, estimation.data)
    entries = []
    rows = []
    for mode, count in zip(by_mode, counts, strict=True):
        status = STATUSES[by_mode[mode].solution.status[0]]
        entries.append({"mode": mode, "failures": count, "status": status})
        rows.append([mode, count, status])
    return entries, [Table(["mode", "failures", "verdict on its own"], rows)]


def _leader_warnings(
    model: BoundModel, counts: list[int], shares: Float[np.ndarray, "modes"], p: float, use: Profile
) -> list[str]:
    """Where the mode that leads at use is not the one that led in the test."""
    modes = model.modes
    leader = int(np.argmax(shares))
    if not (counts[leader] < max(counts) and shares[leader] > 0):
        return []
    test_leader = int(np.argmax(counts))
    place = describe_place(Quantile(p, use), model.stress_units)
    where = f"at {place} " if place else ""
    return [
        f"{modes[test_leader]} led in the test, but {modes[leader]} leads {where}up to quantile({p:g}), with "
        f"{shares[leader]:.0%} of the failures. That rests on its {counts[leader]:,} in the test."
    ]


def mode_weights(
    model: BoundModel, free: Float[np.ndarray, "parameters"], data: Data, quantities: Sequence[Quantity]
) -> tuple[list[dict[str, Any]], list[Block], list[str]]:
    """Each mode's failures, and its share and gain at the first use stress: as JSON, a table and warnings."""
    modes = model.modes
    counts = _failures_by_mode(model, data)
    entries: list[dict[str, Any]] = []
    rows: list[list[object]] = []
    for mode, count in zip(modes, counts, strict=True):
        entries.append({"mode": mode, "failures": count})
        rows.append([mode, count])
    uses = [quantity.at for quantity in quantities if isinstance(quantity, UseQuantity)]
    if not uses or len(modes) < 2:
        return entries, [Table(["mode", "failures"], rows)], []

    use = uses[0]
    p = first_quantile_share(quantities)
    targets = [target_of(model, ModeShare(mode, use, p=p)) for mode in modes]
    targets += [target_of(model, ModeGain(mode, use, p=p)) for mode in modes]
    on_link_scale = values_at(model, targets, free)[None]
    shares, gains = unlinked(targets, on_link_scale).reshape(2, -1)
    for entry, row, share, gain in zip(entries, rows, shares, gains, strict=True):
        entry.update(p=p, share_at_use=share, gain=gain)
        row.extend([show(share, 3), show(gain, 4)])
    header = ["mode", "failures", f"share at use, up to quantile({p:g})", "gain if designed out"]
    return entries, [Table(header, rows)], _leader_warnings(model, counts, shares, p, use)
