"""A fit's residuals, as a table."""

from typing import TYPE_CHECKING

from jaxalt.engine.execution.devices import host
from jaxalt.fitting.fits import Fit, found_estimation
from jaxalt.model.observations.choice import observation_of

if TYPE_CHECKING:
    import pandas as pd


@host
def residuals(fit: Fit) -> "pd.DataFrame":
    """The data's rows with their residuals, which are censored as the times are.

    Cox-Snell residuals are unit exponential under the model. Standardised ones are (log time - location) / scale
    where the distribution has that form, and else log exposure. With late entry they count from the entry.

    Args:
        fit: A fit that has an estimate.

    Returns:
        The table of `Data.to_frame`, with the columns `cox_snell` and `standardised`. Interval data have a `_lower`
        and an `_upper` end of each. Readings have only a standardised one, given their unit's own effects.
    """
    estimation = found_estimation(fit)
    fitted = estimation.batch.fitted(fit.data, estimation.solution.free[0])
    columns = observation_of(estimation.model).residual_columns(fitted)
    return fit.data.to_frame().assign(**columns)
