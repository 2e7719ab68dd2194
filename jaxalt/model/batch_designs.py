"""What a test's layout of batches can say of the spread between them. This runs on the host."""

from collections.abc import Collection

import numpy as np

from jaxalt.dataset.rows import Conditions
from jaxalt.model.contract import BoundModel, ReadingModel
from jaxalt.model.labels import batch_codes
from jaxalt.model.parameters import Parameter
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.relations import coefficient_names
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


def free_spreads(model: BoundModel, fixed: Collection[str]) -> list[str]:
    """The standard deviations of random effects that are to be estimated."""
    return [parameter.name for parameter in model.parameters if parameter.floor and parameter.name not in fixed]


def _coefficients_between_batches(model: BoundModel, batch_columns: Collection[str], fixed: Collection[str]) -> int:
    """How many estimated coefficients depend on no stresses but those that are constant within each batch."""
    within_batches: set[str] = set()
    for relation in model.stresses:
        if relation.column not in batch_columns:
            within_batches.update(coefficient_names(relation))
    # Each mode or population has its own copy of the coefficients, and the first stands for them all.
    prefix = model.parameters.names[0].removesuffix("intercept")

    def acts_between_batches(parameter: Parameter) -> bool:
        if parameter.role == "shape" or not parameter.name.startswith(prefix):
            return False
        if parameter.name in fixed or parameter.name == "start":
            return False
        term = parameter.name.removeprefix(prefix)
        factors = term.removesuffix("^2").split(":")
        return within_batches.isdisjoint([term, *factors])

    return sum(map(acts_between_batches, model.parameters))


def freedom_between_batches(model: BoundModel, conditions: Conditions, fixed: Collection[str]) -> int:
    """The number of batches, less the coefficients that could take up the differences between them."""
    batches = batch_codes(conditions, str(model.traits.batches))
    count = int(batches.max()) + 1
    if isinstance(model, ReadingModel) and "scale.sd" not in free_spreads(model, fixed):
        return count if "start" in fixed else count - 1

    def is_set_by_batch(column: str) -> bool:
        if conditions.find(column) in conditions.varying:
            return False
        _, levels = np.unique(conditions.values(column), return_inverse=True)
        combinations = np.unique(np.column_stack([batches, levels]), axis=0)
        return len(combinations) == count

    batch_columns = list(filter(is_set_by_batch, model.columns))
    coefficients = _coefficients_between_batches(model, batch_columns, fixed)
    _, history = conditions.histories(batch_columns)
    settings = int(history.max()) + 1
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
    effects = without("vary" if model.traits.measured_again else "random")
    raise InputError(
        notice(
            "unmeasured-spread",
            "{source}: {found}, and the data say nothing of {spread}. Give it from what you know ({fix}, or a prior "
            "in a posterior), or fit without {effects}, for bounds that hold for these alone.",
            source=conditions.source,
            found=found,
            spread=spreads[0],
            fix=cure("fix", VALUE, key=spreads[0]),
            effects=effects,
        )
    )
