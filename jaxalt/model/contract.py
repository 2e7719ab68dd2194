"""All that code outside this package knows of a model.

`free` is the vector of parameters, each on its linked scale. Every method that takes it is a pure JAX function. Those
that take a schedule give a value for each of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, Rows
from jaxalt.engine.numerics.algebra import times
from jaxalt.model.parameters import POSITIVE, Parameters, Range
from jaxalt.model.structure import Structured
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Relations
from jaxalt.support.errors import InputError

Sample: TypeAlias = Any
"""Whatever `prepare` gives: arrays that only the model reads."""


class BoundModel(Structured, ABC):
    """A model whose parameters are settled, as `bind` gives it."""

    @property
    @abstractmethod
    def parameters(self) -> Parameters: ...

    @property
    @abstractmethod
    def stresses(self) -> Relations:
        """How each row of a schedule's stresses is named, coded and checked."""

    @property
    @abstractmethod
    def traits(self) -> "Traits": ...

    @abstractmethod
    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        """How segments between these stresses are integrated. Refuses those that the model has no meaning for."""

    @abstractmethod
    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        """The arrays that do not depend on the parameters."""

    @abstractmethod
    def log_likelihoods(self, free: Array, sample: Sample) -> Array:
        """Terms that add up to the log-likelihood."""

    @abstractmethod
    def pieces(self, free: Array, sample: Sample) -> tuple[Array, Array]:
        """The log-likelihood of each distinct independent piece, such as a unit or a batch, and how many there are."""

    @abstractmethod
    def scaling(self, sample: Sample) -> "Scaling":
        """Coordinates that are free of units, and weak priors on them."""

    @abstractmethod
    def start(self, sample: Sample, attempt: Array | int) -> "Start":
        """One of `traits.starts` first guesses."""

    @abstractmethod
    def chances_at(self, free: Array, schedule: Schedule, time: Array) -> "Chances":
        """The law of a unit's life."""

    @abstractmethod
    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        """The linked time of a cumulative hazard, infinite if it never comes. A unit exponential gives a draw."""

    @abstractmethod
    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        """Linked, for a schedule of one row."""

    @abstractmethod
    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        """The log of the characteristic life, at the mean rate of ageing up to time `span`."""

    @abstractmethod
    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        """A cumulative hazard's height on the model's probability paper, and the same as a standardised residual."""

    @abstractmethod
    def explain(self, run_off: "RunOff") -> str:
        """Why these data give no estimate, and what to do."""

    def shortcut(self) -> "BoundModel | None":
        """The same model with a quicker likelihood, if there is one. It is as good except where `shortcut_fails`."""
        return None

    def shortcut_fails(self, free: Array, sample: Sample) -> Array:
        return jnp.array(False)

    def sized_to(self, sets: Sequence[Data], values: Mapping[str, float]) -> Self:
        """With any floor that has units set by these data, or else by these values of the parameters."""
        return self

    def settled(self, free: Array, sample: Sample) -> tuple[Array, Array]:
        """The same fit with any like parts in their order, and whether it is a spike on a few failures."""
        return free, jnp.array(False)

    def mode_shares(self, free: Array, schedule: Schedule, time: Array) -> Array:
        """(modes, rows): the log of each mode's share of the hazard."""
        return jnp.zeros((1, len(time)))

    def with_modes(self, active: Array) -> "BoundModel":
        """In compiled code: the model in which only the modes marked `active` can fail."""
        return self

    def in_batches(self, scores: Array) -> "BoundModel":
        """In compiled code: the model given the standard normal score of each history's batch."""
        return self

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(relation.column for relation in self.stresses))

    def log_likelihood(self, free: Array, sample: Sample) -> Array:
        return self.log_likelihoods(free, sample).sum()


class ReadingModel(BoundModel):
    """The further contract of a model whose data are measurements. Its life is the time to reach a limit."""

    @abstractmethod
    def check_readings(self, data: Data) -> None:
        """Refuses readings that it cannot give."""

    @abstractmethod
    def reading_warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        """Where it takes the readings, or a fixed value, in a way that was probably not meant."""

    @property
    @abstractmethod
    def limit(self) -> float:
        """The reading at which a unit fails, on the file's scale."""

    @abstractmethod
    def past_limit(self, data: Data) -> np.ndarray:
        """Which readings have reached the limit."""

    @abstractmethod
    def draw_readings(self, free: Array, sample: Sample, key: Array) -> Array:
        """A value for each row."""

    @abstractmethod
    def mean_reading(self, free: Array, schedule: Schedule, time: Array) -> Array:
        """A typical unit's, on the file's scale."""

    @abstractmethod
    def reading_residuals(self, free: Array, sample: Sample) -> Array:
        """Standardised, and given the unit's own effects."""

    @abstractmethod
    def reading_information(self, free: Array, schedule: Schedule, times: Array) -> Array:
        """Of one unit under one history that is read at these times, to first order."""

    @abstractmethod
    def remaining_life(self, free: Array, sample: Sample, hazard: Array) -> Array:
        """From the readings of one unit, in order: the log time after its last by which it gains this hazard."""


def reading_model(model: BoundModel, user: str) -> ReadingModel:
    if not isinstance(model, ReadingModel):
        raise InputError(f"{user} needs a model of degradation. Give --path, or a PathModel.")
    return model


class Traits(NamedTuple):
    """`life` names the distribution, and `own_function` the user's code in it, if any."""

    life: str
    own_function: str = ""
    paper: str = "weibull"
    """The life whose quantiles `on_paper` gives."""
    scale: str = "63.2% life"
    """What `log_scale` is the log of."""
    time_range: Range = POSITIVE
    starts: int = 1
    one_peak: bool = False
    """At constant stress and without late entry, a local maximum is the global one."""
    unbounded_in: tuple[int, ...] = ()
    """The parameters at whose ceilings the likelihood may be infinite."""
    spikes: bool = False
    """The likelihood grows without bound as one part narrows onto a few failures."""
    modes: tuple[str, ...] = ()
    batches: str | None = None
    """The column that names the batches."""
    readings: bool = False
    """It is a ReadingModel. With `increments`, each reading follows on from its unit's last."""
    increments: bool = False
    from_first_readings: bool = False
    """It takes each unit's first reading as given, whenever that came."""
    measured_again: bool = False
    """Its batches are units, each with several readings."""
    estimator: str = ""
    """Set if `log_likelihoods` is another estimator's objective. Its rows are then in order of group and time."""
    sandwich: bool = False
    """The objective's curvature alone does not give the estimate's covariance."""
    caution: str = ""
    """What the user should know of their own code."""
    why_no_cycles: str = ""
    """Set if exposure does not add up cycle by cycle, so that a profile cannot repeat."""
    always_fails: bool = True
    level_scales_time: bool = False
    """At constant stress, log life moves one for one with the level."""
    level_scales_hazard: bool = False
    """The log of the cumulative hazard is linear in the level, which moves nothing else."""

    @property
    def unbounded(self) -> bool:
        """Only a local maximum can be the estimate."""
        return self.spikes or bool(self.unbounded_in)


class Chances(NamedTuple):
    """Each is computed only when called. The density is that of time. `unreliable` marks values that lost their
    digits."""

    log_survival: Callable[[], Array]
    log_cdf: Callable[[], Array]
    log_density: Callable[[], Array]
    unreliable: Callable[[], Array] | None = None


class Scaling(NamedTuple):
    """The centred parameters are `centring @ free`: the level at mid stress, and so on. They are nearly uncorrelated,
    and times `spreads` they are of the order of 1. `prior_mean` and `prior_sd` give each a weak normal prior.

    `offset` gives a vector that comes off `free` before that: zero but for the levels, and a function of the others.
    `ceilings` holds, by index, the
    free values at which the data make the likelihood end. `varied` is False for the slope of a stress with one level.
    `log_likelihood`, if given, is a function of the centred parameters that keeps more digits.
    """

    centring: Array
    uncentring: Array
    spreads: Array
    prior_mean: Array
    prior_sd: Array
    varied: Array
    offset: Callable[[Array], Array] | None = None
    ceilings: Mapping[int, Array] = {}
    log_likelihood: Callable[[Array], Array] | None = None

    def centred(self, free: Array) -> Array:
        return times(self.centring, free if self.offset is None else free - self.offset(free))


class Start(NamedTuple):
    """`typical` has the usual shapes, to fall back on. `shift` says, for any free vector, how far the level should
    rise to expect as many failures as there were. Unless `may_tilt`, some slopes have no likelihood."""

    free: Array
    typical: Array
    shift: Callable[[Array], Array]
    may_tilt: bool = True


class RunOff(NamedTuple):
    """A search that ended with no maximum. `ways` is 1 or -1 for each parameter that moves, and else 0. The
    likelihood is `rising` that way, or else level."""

    names: tuple[str, ...]
    ways: np.ndarray
    fixed: Collection[str]
    rising: bool
    data: Data
    by_mode: Sequence[Data] = ()
    """The data as each mode sees them."""
