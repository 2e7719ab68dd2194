"""Point estimates, plain or corrected for bias."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data
from jaxalt.fitting.intervals.methods import expected_covariance
from jaxalt.fitting.intervals.requests import Resampling, unlinked
from jaxalt.fitting.intervals.resampling import over_resamples, replicas_of, source_of
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise
from jaxalt.model.parameters import POSITIVE
from jaxalt.quantities.contract import Target
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.names import CORRECTIONS, INFORMATIONS


def _lognormal_corrected(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, information: str, resampling: Resampling
) -> Float[np.ndarray, "sets targets"]:
    """On the link scale."""
    is_positive = np.array([target.range == POSITIVE for target in targets])
    if not is_positive.any():
        raise InputError(f'"{targets[0].name}" need not be positive, so use the bootstrap correction for it.')
    if information == "expected":
        covariance, _ = expected_covariance(estimation, resampling)
    else:
        covariance = estimation.solution.covariance
    return linear.value - np.where(is_positive, linear.std_error(covariance) ** 2 / 2, 0.0)


def _bootstrap_corrected(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, resampling: Resampling
) -> tuple[Float[np.ndarray, "sets targets"], Int[np.ndarray, "sets"]]:
    """On the link scale; and the number of resamples that had no estimate."""
    linked = linear.value.copy()
    lost = np.zeros(estimation.size, int)
    source = source_of(estimation, resampling.plan)
    measure = replicas_of(estimation, targets, linear, roots=False, scores=False)
    for sets, replicas in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
        found = ~np.isnan(replicas.value)
        values = np.where(found, unlinked(targets, replicas.value, axis=2), 0.0)
        means = values.sum(axis=1) / found.sum(axis=1)
        linked_means = [target.range.link(means[:, index], np) for index, target in enumerate(targets)]
        linked[sets] = 2 * linked[sets] - np.stack(linked_means, axis=1)
        lost[sets] = (~found).any(axis=2).sum(axis=1)
    return linked, lost


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def point_estimates(
    estimation: Estimation, targets: Sequence[Target], correction: str | None, information: str, resampling: Resampling
) -> tuple[Float[np.ndarray, "sets targets"], Int[np.ndarray, "sets"]]:
    """Estimates, and the number of resamples of each set that had no estimate.

    "bootstrap" measures the resamples' mean against the estimate and takes that off on the link scale, which keeps
    the result in range. "lognormal" is the factor exp(-variance of the log / 2) of Qin, Shi, Gao and Hu (2008). It
    leaves alone a target that need not be positive.
    """
    if correction is not None and correction not in CORRECTIONS:
        raise unknown("correction", correction, CORRECTIONS)
    if information not in INFORMATIONS:
        raise unknown("information", information, INFORMATIONS)
    if correction is not None and not isinstance(estimation.data, Data):
        # Each data set in a list has a plan of its own.
        by_set = [
            point_estimates(estimation.one(index), targets, correction, information, resampling)
            for index in range(estimation.size)
        ]
        values, lost_counts = zip(*by_set, strict=True)
        return np.concatenate(values), np.concatenate(lost_counts)

    linear = linearise(estimation.model, targets, estimation.solution)
    linked = linear.value
    lost = np.zeros(estimation.size, int)
    if correction == "lognormal":
        linked = _lognormal_corrected(estimation, targets, linear, information, resampling)
    elif correction == "bootstrap":
        linked, lost = _bootstrap_corrected(estimation, targets, linear, resampling)
    return unlinked(targets, linked), lost
