"""Point estimates, plain or corrected for bias."""

from collections.abc import Sequence

import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.fitting.intervals.methods import expected_covariance
from jaxalt.fitting.intervals.requests import Resampling, unlinked
from jaxalt.fitting.intervals.resampling import over_resamples, replicas_of, source_of
from jaxalt.fitting.solve.estimation import Estimation, linearise
from jaxalt.model.parameters import POSITIVE
from jaxalt.quantities.life import Target
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.names import CORRECTIONS, INFORMATIONS


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def point_estimates(
    estimation: Estimation, targets: Sequence[Target], correction: str | None, information: str, resampling: Resampling
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, (sets, targets), and the number of resamples of each set that had no estimate.

    "bootstrap" measures the resamples' mean against the estimate and takes that off on the linked scale, which keeps
    the result in range. "lognormal" is the factor exp(-variance of the log / 2) of Qin, Shi, Gao and Hu (2008). It
    leaves alone a target that need not be positive.
    """
    if correction is not None and correction not in CORRECTIONS:
        raise unknown("correction", correction, CORRECTIONS)
    if information not in INFORMATIONS:
        raise unknown("information", information, INFORMATIONS)
    if correction is not None and not isinstance(estimation.data, Data):
        each = (
            point_estimates(estimation.one(i), targets, correction, information, resampling)
            for i in range(estimation.size)
        )
        values, lost = map(np.concatenate, zip(*each, strict=True))
        return values, lost
    linear = linearise(estimation.model, targets, estimation.solution)
    linked, lost = linear.value.copy(), np.zeros(estimation.size, int)
    if correction == "lognormal":
        positive = np.array([target.range == POSITIVE for target in targets])
        if not positive.any():
            raise InputError(f'"{targets[0].name}" need not be positive, so use the bootstrap correction for it.')
        expected = information == "expected"
        covariance = expected_covariance(estimation, resampling)[0] if expected else estimation.solution.covariance
        linked -= np.where(positive, linear.std_error(covariance) ** 2 / 2, 0.0)
    elif correction == "bootstrap":
        source, measure = source_of(estimation, resampling.plan), replicas_of(estimation, targets, linear, False, False)
        for sets, replicas in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
            found = ~np.isnan(replicas.value)
            means = np.where(found, unlinked(targets, replicas.value, 2), 0.0).sum(axis=1) / found.sum(axis=1)
            relinked = np.stack([target.range.link(means[:, k], np) for k, target in enumerate(targets)], axis=1)
            linked[sets], lost[sets] = 2 * linked[sets] - relinked, (~found).any(axis=2).sum(axis=1)
    return unlinked(targets, linked), lost
