"""Planning values as an engineer has them: the shares of units that fail by some times, at some stresses."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.engine.execution.devices import host
from jaxalt.fitting.solve.estimation import Linear, linearise_at
from jaxalt.model.catalogue import typical_values
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, given_model
from jaxalt.model.parameters import CHANCE
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.contract import Target, target_of
from jaxalt.quantities.life import Quantile, Reliability
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.stress.profiles import Profile, as_profile
from jaxalt.support.display import counted, percent
from jaxalt.support.errors import Faults, InputError, listed, require_number

Unknowns = Float[np.ndarray, "unknowns"]

# A model may have no finite life at the first guess, so others are scattered about it, this widely on the link scale.
_STARTS = 12
_START_SPREAD = 3.0
_MOST_STEPS = 200
# The search goes on to rounding error. A share is met if it is missed by less than this, on the link scale.
_ROUNDING = 1e-15
_MET = 1e-8
# With its columns scaled to length 1, a Jacobian is singular if it shrinks some direction by more than this.
_SINGULAR = 1e-7
# A parameter takes part in that direction if its component is above this.
_LEAST_COMPONENT = 1e-3
# A stored study holds its truth, and must find the same again on a machine that rounds otherwise.
_DIGITS_KEPT = 10


class _Share(NamedTuple):
    failed: float
    by: float
    at: Profile


class _Attempt(NamedTuple):
    """Where a search ended, and the most by which an equation is missed there."""

    unknowns: Unknowns
    miss: float
    jacobian: Float[np.ndarray, "shares unknowns"]


def repeatable(value: float) -> float:
    """A planning value that was computed, without the digits that depend on the machine."""
    return float(f"{value:.{_DIGITS_KEPT}g}")


def _checked_share(model: BoundModel, entry: object) -> _Share:
    if not isinstance(entry, Mapping) or set(entry) - {"at"} != {"failed", "by"}:
        raise InputError('must give the share that has "failed", the time "by" which it has, and the stress "at".')
    at = as_profile(entry.get("at"))
    use_schedule(model, at, "at")  # Refuses a stress that the model does not take.
    failed = require_number("failed, which is a share such as 0.1 for 10%,", entry["failed"], 0, 1)
    return _Share(failed=failed, by=require_number("by", entry["by"], above=0), at=at)


def _checked_shares(model: BoundModel, expect: Sequence[Mapping[str, Any]]) -> list[_Share]:
    if not isinstance(expect, list | tuple):
        raise InputError('The shares are a list, as in [{"failed": 0.1, "by": 1000, "at": {"temp_c": 85}}].')
    faults = Faults()
    shares = []
    for number, entry in enumerate(expect, 1):
        with faults.at(f"entry {number}"):
            shares.append(_checked_share(model, entry))
    faults.raise_if_any("The list of shares")
    return shares


def _require_rising(shares: list[_Share]) -> None:
    """Under one stress, a later time has a greater share, whatever the model."""
    for (number, one), (other_number, other) in itertools.combinations(enumerate(shares, 1), 2):
        in_order = np.sign(other.by - one.by) == np.sign(other.failed - one.failed)
        if one.at == other.at and not in_order:
            raise InputError(
                f"Entries {number} and {other_number} contradict each other: at one stress, {percent(one.failed)} fail "
                f"by {one.by:g} and {percent(other.failed)} by {other.by:g}. A later time needs a greater share."
            )


def _require_as_many(shares: list[_Share], unknown_names: list[str]) -> None:
    if len(shares) == len(unknown_names):
        return
    if len(shares) > len(unknown_names):
        change = "Remove a share, or take a value out of the truth"
    else:
        change = "Add a share, or give a value in the truth"
    raise InputError(
        f"{counted(len(shares), 'share')} cannot settle the {counted(len(unknown_names), 'parameter')} that the truth "
        f"leaves out ({listed(unknown_names) or 'none'}). {change}, so that they are as many."
    )


def _first_guess(model: BoundModel, known: Mapping[str, float]) -> Float[np.ndarray, "parameters"]:
    """The known values, and for the others the model's typical ones, or else 0 on the link scale."""
    try:
        typical = typical_values(given_model(model))
    except InputError:
        typical = {}
    guess = np.zeros(len(model.parameters))
    for name, value in {**typical, **known}.items():
        guess[model.parameters.index(name)] = model.parameters.free_value(name, value)
    return guess


def _equations(model: BoundModel, shares: list[_Share]) -> Iterator[tuple[list[Target], Float[np.ndarray, "shares"]]]:
    """The shares in two forms, each as quantities and the values that they must take on the link scale."""
    # The log of a quantile is linear in most models' coefficients, so this form is solved from almost any start.
    quantiles = [target_of(model, Quantile(share.failed, share.at)) for share in shares]
    yield quantiles, model.traits.time_range.link(np.array([share.by for share in shares]), np)
    # This one stays finite where too few units fail for the quantile to exist.
    reliabilities = [target_of(model, Reliability(share.by, share.at)) for share in shares]
    yield reliabilities, -CHANCE.link(np.array([share.failed for share in shares]), np)


class _Solver:
    """For the entries of `guess` that have these `indices`."""

    def __init__(self, model: BoundModel, guess: Float[np.ndarray, "parameters"], indices: list[int]) -> None:
        self._model = model
        self._guess = guess
        self._indices = indices

    def _attempt(self, targets: list[Target], wanted: Float[np.ndarray, "shares"], start: Unknowns) -> _Attempt | None:
        from scipy.optimize import least_squares

        @lru_cache(maxsize=1)
        def linear_at(unknowns: tuple[float, ...]) -> Linear:
            free = self._guess.copy()
            free[self._indices] = unknowns
            return linearise_at(self._model, targets, free[None])

        def misses(unknowns: Unknowns) -> Float[np.ndarray, "shares"]:
            return linear_at(tuple(unknowns)).value[0] - wanted

        def jacobian(unknowns: Unknowns) -> Float[np.ndarray, "shares unknowns"]:
            return np.nan_to_num(linear_at(tuple(unknowns)).gradient[0][:, self._indices], posinf=0, neginf=0)

        if not np.isfinite(misses(start)).all():
            return None
        try:
            end = least_squares(
                misses, start, jacobian, x_scale="jac", ftol=_ROUNDING, xtol=_ROUNDING, gtol=None, max_nfev=_MOST_STEPS
            )
        except ValueError:  # Its algebra overflowed, far from any solution.
            return None
        return _Attempt(unknowns=end.x, miss=float(np.abs(end.fun).max()), jacobian=end.jac)

    @np.errstate(all="ignore")
    def attempts(self, shares: list[_Share]) -> list[_Attempt]:
        """Up to the first that meets every share."""
        offsets = np.random.default_rng(0).normal(0, _START_SPREAD, (_STARTS, len(self._indices)))
        offsets[0] = 0
        attempts = []
        for (targets, wanted), offset in itertools.product(_equations(self._model, shares), offsets):
            attempt = self._attempt(targets, wanted, self._guess[self._indices] + offset)
            if attempt is not None:
                attempts.append(attempt)
                if attempt.miss < _MET:
                    break
        return attempts


def _undetermined(attempt: _Attempt, names: list[str]) -> list[str]:
    """The parameters that can move together without changing any share."""
    lengths = np.linalg.norm(attempt.jacobian, axis=0)
    _, stretches, directions = np.linalg.svd(attempt.jacobian / np.where(lengths > 0, lengths, 1.0))
    moves = (np.abs(directions[stretches < _SINGULAR]) > _LEAST_COMPONENT).any(axis=0)
    return list(itertools.compress(names, moves))


def _solution(attempts: list[_Attempt], names: list[str]) -> Unknowns:
    is_met = bool(attempts) and attempts[-1].miss < _MET
    # Shares that cannot determine the parameters are singular everywhere, while a search may only wander there.
    telling = attempts[-1:] if is_met else attempts
    loose = [_undetermined(attempt, names) for attempt in telling]
    if loose and all(loose):
        fewest = min(loose, key=len)
        raise InputError(
            f"These shares do not determine {listed(fewest)}. A slope needs shares at two levels of its "
            "stress, and a shape needs two different shares. Change one, or give a value in the truth."
        )
    if not is_met:
        raise InputError(
            f"No values of {listed(names)} were found that give these shares: in this model they contradict each "
            "other, or the rest of the truth. Check each share, time and stress."
        )
    return attempts[-1].unknowns


@host
def planning_values(
    model: Model,
    expect: Sequence[Mapping[str, Any]],
    truth: Mapping[str, float] | None = None,
    *,
    plan: Plan | None = None,
) -> dict[str, float]:
    """Find the parameters at which given shares of the units fail by given times.

    Args:
        model: The model that the units follow.
        expect: Each is such as `{"failed": 0.1, "by": 1000, "at": {"temp_c": 85}}`. There must be one for each
            parameter that `truth` leaves out.
        truth: The values that are known already, by name.
        plan: For a model that takes its levels from the plan, such as one with a categorical stress.

    Returns:
        The value of every parameter, which serves as the truth of a plan or a study.

    >>> import jaxalt as alt
    >>> values = alt.planning_values(alt.Model(alt.Lognormal()), [{"failed": 0.5, "by": 1000}], {"sigma": 0.8})
    >>> round(values["intercept"], 3)
    6.908
    """
    bound = bind(model) if plan is None else bind_to_plan(model, plan)
    parameters = bound.parameters
    known = dict(truth or {})
    free = _first_guess(bound, known)
    shares = _checked_shares(bound, expect)
    unknown_names = [name for name in parameters.names if name not in known]
    _require_rising(shares)
    _require_as_many(shares, unknown_names)
    if shares:
        indices = [parameters.index(name) for name in unknown_names]
        free[indices] = _solution(_Solver(bound, free, indices).attempts(shares), unknown_names)
    found = dict(zip(parameters.names, map(repeatable, parameters.natural(free)), strict=True))
    return found | known
