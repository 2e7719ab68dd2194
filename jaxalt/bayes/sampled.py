"""The workings of a `Posterior`: its draws, and what they were drawn from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.bayes.joint_priors import GivenPrior, JointPrior
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.sampling import Draws
from jaxalt.dataset.rows import Data
from jaxalt.fitting.solve.coordinates import Bounds
from jaxalt.model.contract import BoundModel


class Sampled(NamedTuple):
    """`draws` are those of a batch of one data set."""

    model: BoundModel
    data: Data
    given: list[GivenPrior]
    joint_prior: JointPrior
    fixed: Mapping[str, float]
    bounds: Bounds
    sampling: Sampling
    seed: int
    draws: Draws

    @property
    def free(self) -> Float[np.ndarray, "1 chains draws parameters"]:
        """The unconstrained vector at every draw."""
        return self.draws.free

    @property
    def pooled(self) -> Float[np.ndarray, "pooled parameters"]:
        """The same, with the chains one after another."""
        return self.free.reshape(-1, len(self.model.parameters))

    @property
    def divergences(self) -> int:
        return int(self.draws.diverged.sum())
