"""What a test's layout of batches can say of the spread between them. This runs on the host."""

from collections.abc import Collection

import numpy as np

from jaxalt.dataset.rows import Conditions
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import batch_codes
from jaxalt.stress.relations import coefficient_names
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError


def free_spreads(model: BoundModel, fixed: Collection[str]) -> list[str]:
    return [each.name for each in model.parameters if each.floor and each.name not in fixed]


def freedom_between_batches(model: BoundModel, conditions: Conditions, fixed: Collection[str]) -> int:
    """The number of batches, less the coefficients that could take up the differences between them."""
    batches = batch_codes(conditions, str(model.traits.batches))
    count = int(batches.max()) + 1
    if model.traits.readings and "scale.sd" not in free_spreads(model, fixed):
        return count - ("start" not in fixed)

    def is_set_by_batch(column: str) -> bool:
        if conditions.find(column) in conditions.varying:
            return False
        levels = np.unique(conditions.values(column), return_inverse=True)[1]
        return len(np.unique(np.column_stack([batches, levels]), axis=0)) == count

    columns = list(filter(is_set_by_batch, model.columns))
    others = {name for each in model.stresses if each.column not in columns for name in coefficient_names(each)}
    # Each mode or population has its own copy of the coefficients, and the first stands for them all.
    part = model.parameters.names[0].removesuffix("intercept")
    coefficients = sum(
        each.role != "shape"
        and each.name.startswith(part)
        and each.name not in (*fixed, "start")
        and not others & {*each.name.removeprefix(part).removesuffix("^2").split(":"), each.name.removeprefix(part)}
        for each in model.parameters
    )
    settings = int(conditions.histories(columns)[1].max()) + 1
    return count - min(coefficients, settings)


def require_measurable_spread(model: BoundModel, conditions: Conditions, fixed: Collection[str]) -> None:
    spreads = free_spreads(model, fixed)
    if not spreads or freedom_between_batches(model, conditions, fixed) > 0:
        return
    column = str(model.traits.batches)
    count = int(batch_codes(conditions, column).max()) + 1
    if count == 1:
        found = f'has one "{column}"'
    else:
        found = f'has one "{column}" at each of {counted(count, "stress level")}, where it counts as stress'
    flag = "--vary" if model.traits.measured_again else "--random"
    raise InputError(
        f"{conditions.source}: {found}, and the data say nothing of {spreads[0]}. Give it from what you know "
        f'(--fix "{spreads[0]}=VALUE", or a prior in a posterior), or fit without {flag}, for bounds that hold for '
        "these alone."
    )
