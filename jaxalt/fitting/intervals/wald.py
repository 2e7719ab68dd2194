"""Wald's interval: the estimate, and so many standard errors on either side."""

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.intervals.contract import Answer, IntervalMethod, Question
from jaxalt.fitting.intervals.requests import Request, Resampling, slopes, unlinked


def ends_from_std_error(question: Question) -> Float[np.ndarray, "sets targets 2"]:
    """The estimate plus each critical value times the standard error, on the scale that the request names."""
    if question.request.scale == "plain":
        estimate = unlinked(question.targets, question.linear.value)
        std_error = question.std_error * slopes(question.targets, question.linear.value)
        return estimate[:, :, None] + question.critical * std_error[:, :, None]
    return question.ends_at(question.critical * question.std_error[:, :, None])


class Wald(IntervalMethod):
    needs_likelihood = False
    has_scale = True

    def ends(self, question: Question) -> Answer:
        return Answer(ends=ends_from_std_error(question), source=question.source)

    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        if request.information == "expected":
            return f"{request}s from the expected information of {source}."
        if request.scale == "plain":
            return f"{request}s on the plain scale."
        return f"{request}s."
