"""All that code outside this package knows of a model.

`free` is the vector of parameters, unconstrained: each is on its link scale. Every method that takes it is a pure JAX
function. Those that take a schedule give a value for each of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Data, Rows
from jaxalt.engine.numerics.algebra import times
from jaxalt.model.parameters import POSITIVE, Parameters, Range
from jaxalt.model.samples import Sample
from jaxalt.model.structure import Structured
from jaxalt.options.cures import cure
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Relations, domain_of
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

# A row takes about so many times more work where random effects must be integrated out.
RANDOM_EFFECTS_COST = 10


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
    def ramps(
        self,
        first: Float[np.ndarray, "stresses histories segments"],
        last: Float[np.ndarray, "stresses histories segments"],
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        """How segments between these stresses are integrated. Refuses those that the model has no meaning for."""

    @abstractmethod
    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        """The arrays that do not depend on the parameters."""

    @abstractmethod
    def log_likelihoods(self, free: Float[Array, "parameters"], sample: Sample) -> Float[Array, "terms"]:
        """Terms that add up to the log-likelihood."""

    @abstractmethod
    def pieces(
        self, free: Float[Array, "parameters"], sample: Sample
    ) -> tuple[Float[Array, "clusters"], Float[Array, "clusters"]]:
        """The log-likelihood of each distinct independent cluster (a unit or a batch), and how many there are."""

    @abstractmethod
    def scaling(self, sample: Sample) -> "Scaling":
        """Coordinates that are free of units, and weak priors on them."""

    @abstractmethod
    def start(self, sample: Sample, attempt: Array | int) -> "Start":
        """One of `traits.starts` first guesses."""

    @abstractmethod
    def chances_at(self, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "rows"]) -> "Chances":
        """The distribution of a unit's life."""

    @abstractmethod
    def life_at(
        self, free: Float[Array, "parameters"], schedule: Schedule, hazard: Float[Array, "rows"]
    ) -> Float[Array, "rows"]:
        """The time of a cumulative hazard, on the link scale. It is infinite if that never comes.

        A unit exponential gives a draw.
        """

    @abstractmethod
    def mean_life(self, free: Float[Array, "parameters"], schedule: Schedule) -> Float[Array, ""]:
        """On the link scale, for a schedule of one row."""

    @abstractmethod
    def mean_life_left(
        self, free: Float[Array, "parameters"], schedule: Schedule, age: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The log of the mean time that a unit of this age has left, where life has a mean."""

    @abstractmethod
    def log_scale(
        self, free: Float[Array, "parameters"], schedule: Schedule, span: Float[Array, "rows"]
    ) -> Float[Array, "rows"]:
        """The log of the characteristic life, at the mean rate of ageing up to time `span`."""

    @abstractmethod
    def on_paper(
        self, free: Float[Array, "parameters"], hazard: Float[Array, "rows"]
    ) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
        """A cumulative hazard's height on the model's probability paper, and the same as a standardised residual."""

    @abstractmethod
    def explain(self, run_off: "RunOff") -> str:
        """Why these data give no estimate, and what to do."""

    def shortcut(self) -> "BoundModel | None":
        """The same model with a quicker likelihood, if there is one. It is as good except where `shortcut_fails`."""
        return None

    def shortcut_fails(self, free: Float[Array, "parameters"], sample: Sample) -> Bool[Array, ""]:
        return jnp.array(False)

    def sized_to(self, sets: Sequence[Data], values: Mapping[str, float]) -> Self:
        """With any floor that has units set by these data, or else by these values of the parameters."""
        return self

    def settled(
        self, free: Float[Array, "parameters"], sample: Sample
    ) -> tuple[Float[Array, "parameters"], Bool[Array, ""]]:
        """The same fit with any like parts in their order, and whether it is a spike on a few failures."""
        return free, jnp.array(False)

    def mode_shares(
        self, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "rows"]
    ) -> Float[Array, "modes rows"]:
        """The log of each mode's share of the hazard."""
        return jnp.zeros((1, len(time)))

    def with_modes(self, active: Array) -> "BoundModel":
        """In compiled code: the model in which only the modes marked `active` can fail."""
        return self

    def in_batches(self, scores: Float[Array, "histories"]) -> "BoundModel":
        """In compiled code: the model given the standard normal score of each history's batch."""
        return self

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(relation.column for relation in self.stresses))

    @property
    def stress_units(self) -> dict[str, str]:
        """Of the stresses whose relation knows it."""
        units = {relation.column: domain_of(relation).unit for relation in self.stresses}
        return {column: unit for column, unit in units.items() if unit}

    @property
    def columns_read(self) -> list[str]:
        """The stresses, and the column that names any clusters."""
        if self.traits.batches is None:
            return self.columns
        return [*self.columns, self.traits.batches]

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the competing risks, if it has any."""
        return self.traits.modes

    def log_likelihood(self, free: Float[Array, "parameters"], sample: Sample) -> Float[Array, ""]:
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

    @property
    @abstractmethod
    def baseline(self) -> float:
        """What to add to a reading, to make it proportional to the property that was measured."""

    @abstractmethod
    def past_limit(self, data: Data) -> Bool[np.ndarray, "rows"]:
        """Which readings have reached the limit."""

    @abstractmethod
    def draw_readings(self, free: Float[Array, "parameters"], sample: Sample, key: Array) -> Float[Array, "rows"]:
        """A value for each row."""

    @abstractmethod
    def mean_reading(
        self, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "rows"]
    ) -> Float[Array, "rows"]:
        """A typical unit's, on the file's scale."""

    @abstractmethod
    def reading_residuals(self, free: Float[Array, "parameters"], sample: Sample) -> Float[Array, "rows"]:
        """Standardised, and given the unit's own effects."""

    @abstractmethod
    def reading_information(
        self, free: Float[Array, "parameters"], schedule: Schedule, times: Float[Array, "readings"]
    ) -> Float[Array, "parameters parameters"]:
        """Of one unit under one history that is read at these times, to first order."""

    @abstractmethod
    def remaining_life(
        self, free: Float[Array, "parameters"], sample: Sample, hazard: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """From the readings of one unit, in order: the log time after its last by which it gains this hazard."""


def has_readings(model: BoundModel) -> bool:
    return isinstance(model, ReadingModel)


def reading_model(model: BoundModel, user: str) -> ReadingModel:
    if not isinstance(model, ReadingModel):
        raise InputError(
            notice("no-path", "{user} needs a model of degradation. Give {path}.", user=user, path=cure("path"))
        )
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
    row_cost: int = 1
    """About how many plain rows take the work of one of its own."""
    increments: bool = False
    """Each reading follows on from its unit's last."""
    from_first_readings: bool = False
    """It takes each unit's first reading as given, whenever that came."""
    measured_again: bool = False
    """Its batches are units, each with several readings."""
    changes: str = ""
    """If its readings are changes from each unit's start: "relative", in percent, or "absolute"."""
    caution: str = ""
    """What the user should know of their own code."""
    why_no_cycles: str = ""
    """Set if exposure does not add up cycle by cycle, so that a profile cannot repeat."""
    why_no_missions: str = ""
    """Set if conditions have no mean rate of ageing."""
    always_fails: bool = True
    level_scales_time: bool = False
    """At constant stress, log life moves one for one with the intercept."""
    level_scales_hazard: bool = False
    """The log of the cumulative hazard is linear in the intercept, which moves nothing else."""

    @property
    def unbounded(self) -> bool:
        """Only a local maximum can be the estimate."""
        return self.spikes or bool(self.unbounded_in)


class Chances(NamedTuple):
    """Each is computed only when called. The density is that of time. `unreliable` marks values that lost their
    digits."""

    log_survival: Callable[[], Float[Array, "rows"]]
    log_cdf: Callable[[], Float[Array, "rows"]]
    log_density: Callable[[], Float[Array, "rows"]]
    unreliable: Callable[[], Bool[Array, "rows"]] | None = None


class Scaling(NamedTuple):
    """The centred parameters are `centring @ free`: the intercept at mid stress, and so on.

    They are nearly uncorrelated, and times `spreads` they are of the order of 1. `prior_mean` and `prior_sd` give each
    a weak normal prior.

    `offset` gives a vector that comes off `free` before that: zero but for the intercepts, and a function of the
    others. `ceilings` holds, by index, the unconstrained values at which the data make the likelihood end. `varied` is
    False for the slope of a stress with one level.
    `log_likelihood`, if given, is a function of the centred parameters that keeps more digits.
    """

    centring: Float[Array, "parameters parameters"]
    uncentring: Float[Array, "parameters parameters"]
    spreads: Float[Array, "parameters"]
    prior_mean: Float[Array, "parameters"]
    prior_sd: Float[Array, "parameters"]
    varied: Bool[Array, "parameters"]
    offset: Callable[[Array], Array] | None = None
    ceilings: Mapping[int, Array] = {}
    log_likelihood: Callable[[Array], Array] | None = None

    def centred(self, free: Float[Array, "parameters"]) -> Float[Array, "parameters"]:
        if self.offset is not None:
            free = free - self.offset(free)
        return times(self.centring, free)


class Start(NamedTuple):
    """A first guess, `free`.

    `typical` has the usual shapes, to fall back on. `shift` says, for any unconstrained vector, how far the intercept
    should rise to expect as many failures as there were. Unless `may_tilt`, some slopes have no likelihood.
    """

    free: Float[Array, "parameters"]
    typical: Float[Array, "parameters"]
    shift: Callable[[Array], Array]
    may_tilt: bool = True


class RunOff(NamedTuple):
    """A search that diverged, and so found no finite MLE.

    `ways` is the sign, 1 or -1, of each parameter that moves, and else 0. The likelihood is `rising` in that direction,
    or else flat.
    """

    names: tuple[str, ...]
    ways: np.ndarray
    fixed: Collection[str]
    rising: bool
    data: Data
    by_mode: Sequence[Data] = ()
    """The data as each mode sees them."""
