"""The likelihood-ratio interval, whose ends are where the profile's signed root reaches the critical values."""

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.intervals.contract import Answer, IntervalMethod, Question
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import Request, Resampling

# A root that is infinite in many resamples gives an infinite critical value. This one stands in for it.
_LARGEST_ROOT = 30


def ends_on_profile(question: Question) -> Float[np.ndarray, "sets targets 2"]:
    estimation = question.estimation
    roots = np.broadcast_to(question.critical, (*question.linear.value.shape, 2))
    distances = along_profile(
        estimation.model,
        estimation.batch,
        estimation.limits,
        estimation.solution,
        question.targets,
        question.linear,
        np.clip(roots, -_LARGEST_ROOT, _LARGEST_ROOT),
        by_root=True,
    )
    return question.ends_at(distances)


class LikelihoodRatio(IntervalMethod):
    follows_profile = True

    def ends(self, question: Question) -> Answer:
        return Answer(ends=ends_on_profile(question), source=question.source)

    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        return f"{request}s."
