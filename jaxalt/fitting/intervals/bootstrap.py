"""The interval methods that take their critical values from bootstrap resamples."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.intervals.contract import Answer, Question, ResamplingMethod
from jaxalt.fitting.intervals.likelihood_ratio import ends_on_profile
from jaxalt.fitting.intervals.requests import Request, slopes, unlinked
from jaxalt.fitting.intervals.resampling import Replicas
from jaxalt.fitting.intervals.wald import ends_from_std_error
from jaxalt.quantities.contract import Target

# Efron's (1987) acceleration is a sixth of the score's skewness, which exponential weights double.
_SKEWNESS_PER_ACCELERATION = 6
_WEIGHTED_SKEWNESS_PER_ACCELERATION = 12
# Past its pole the BCa formula would change sign. With this floor it gives the most extreme resample instead.
_LEAST_DENOMINATOR = 1e-9


class Percentile(ResamplingMethod):
    """The ends are quantiles of the resamples' estimates."""

    needs_likelihood = False

    def statistic(
        self, request: Request, targets: Sequence[Target], linked: Float[np.ndarray, "sets targets"], replicas: Replicas
    ) -> Float[np.ndarray, "sets resamples targets"]:
        return replicas.value

    def ends(self, question: Question) -> Answer:
        return Answer(ends=unlinked(question.targets, question.critical), source=question.source)


class BiasCorrectedAccelerated(Percentile):
    """Efron's (1987) BCa: the percentile interval, at chances that allow for bias and skewness."""

    needs_likelihood = True
    needs_scores = True

    def chances(
        self,
        request: Request,
        targets: Sequence[Target],
        linked: Float[np.ndarray, "sets targets"],
        replicas: Replicas,
        weighted: bool,
    ) -> Float[np.ndarray, "sets targets 2"]:
        from scipy.special import ndtr, ndtri

        count = (~np.isnan(replicas.value)).sum(axis=1)
        below = (replicas.value < linked[:, None]).sum(axis=1)
        tied = (replicas.value == linked[:, None]).sum(axis=1)
        # Half a resample is added on each side, to keep the bias finite.
        share_below = (below + tied / 2 + 0.5) / (count + 1)
        bias = ndtri(share_below)[:, :, None]

        assert replicas.score is not None
        centred = replicas.score - replicas.score.mean(axis=1, keepdims=True)
        skewness = np.nan_to_num((centred**3).mean(axis=1) / (centred**2).mean(axis=1) ** 1.5)
        divisor = _WEIGHTED_SKEWNESS_PER_ACCELERATION if weighted else _SKEWNESS_PER_ACCELERATION
        acceleration = skewness[:, :, None] / divisor

        shifted = bias + request.scores(targets)
        denominator = np.maximum(1 - acceleration * shifted, _LEAST_DENOMINATOR)
        return ndtr(bias + shifted / denominator)


class BootstrapT(ResamplingMethod):
    """Wald's interval, with the quantiles of the resamples' studentised errors in place of normal ones."""

    has_scale = True
    needs_likelihood = False

    def statistic(
        self, request: Request, targets: Sequence[Target], linked: Float[np.ndarray, "sets targets"], replicas: Replicas
    ) -> Float[np.ndarray, "sets resamples targets"]:
        if request.scale == "plain":
            error = unlinked(targets, linked)[:, None] - unlinked(targets, replicas.value, axis=2)
            std_error = replicas.std_error * slopes(targets, replicas.value, axis=2)
        else:
            error = linked[:, None] - replicas.value
            std_error = replicas.std_error
        return np.where(error == 0, 0.0, error / std_error)

    def ends(self, question: Question) -> Answer:
        return Answer(ends=ends_from_std_error(question), source=question.source)


class Calibrated(ResamplingMethod):
    """The likelihood-ratio interval, with the quantiles of the resamples' signed roots in place of normal ones."""

    follows_profile = True
    needs_roots = True

    def statistic(
        self, request: Request, targets: Sequence[Target], linked: Float[np.ndarray, "sets targets"], replicas: Replicas
    ) -> Float[np.ndarray, "sets resamples targets"]:
        # A root is signed from the resample's estimate towards its truth, as an end lies from the estimate.
        assert replicas.root is not None
        return replicas.root

    def ends(self, question: Question) -> Answer:
        return Answer(ends=ends_on_profile(question), source=question.source)
