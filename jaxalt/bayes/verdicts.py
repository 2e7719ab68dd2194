"""A posterior in words: its priors, how its chains fared, and what to beware of."""

import numpy as np

from jaxalt.bayes.sampled import Sampled
from jaxalt.bayes.sampling import LEAST_ESS, MOST_DIVERGENT, MOST_RHAT
from jaxalt.bayes.summaries import Marginal
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.summary.oversights import oversights
from jaxalt.fitting.summary.verdicts import data_warnings
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL, Parameter
from jaxalt.model.priors import is_proper
from jaxalt.support.display import counted
from jaxalt.support.errors import listed

STATUSES_WITH_DRAWS = ("converged", "poorly_mixed")
# What a normal prior on the link scale is called, by the range of the value.
_FAMILIES = {POSITIVE: "lognormal", CHANCE: "logit-normal"}


def _default_family(model: BoundModel, parameter: Parameter) -> str:
    range_by_role = {"level": model.traits.time_range, "slope": REAL, "shape": parameter.range}
    return _FAMILIES.get(range_by_role[parameter.role], "normal")


def _coordinate_names(model: BoundModel) -> list[str]:
    """What the default priors are on, which are also the sampler's coordinates."""
    return [parameter.centred or parameter.name for parameter in model.parameters]


def priors_in_words(sampled: Sampled) -> dict[str, str]:
    model = sampled.model
    defaults = sampled.draws.approximation.defaults
    names = _coordinate_names(model)
    words = {given.target.name: str(given.prior) for given in sampled.given}
    for index in sampled.joint_prior.defaults:
        family = _default_family(model, model.parameters.entries[index])
        words[names[index]] = f"{family}({defaults.mean[0, index]:.4g}, {defaults.sd[0, index]:.4g}), by default"
    return words


def _why_improper(sampled: Sampled) -> str:
    names = _coordinate_names(sampled.model)
    open_tails = sampled.draws.approximation.open_tails[0]
    directions = listed(
        names[index] for index, tails in zip(sampled.joint_prior.moving, open_tails, strict=True) if tails.any()
    )
    improper = listed(f"{given.target.name} ({given.prior})" for given in sampled.given if not is_proper(given.prior))
    return (
        f"The posterior is improper: its mass does not run out along {directions}, so it has no mean and no "
        f"intervals. Give a proper prior for {improper}, and see how much the answer depends on it."
    )


def status_message(sampled: Sampled, status: str, parameters: Marginal) -> str:
    """`parameters` has diagnostics of shape (1, parameters)."""
    if status == "improper":
        return _why_improper(sampled)
    if status == "not_converged":
        return "No parameters were found that both the priors and the data allow. Check the priors and bounds."

    moving = list(sampled.joint_prior.moving)
    worst_rhat = np.max(parameters.rhat[0, moving])
    least_ess = np.min(np.minimum(parameters.ess, parameters.ess_tail)[0, moving])
    figures = f"R-hat is at most {worst_rhat:.3f}, with at least {np.nan_to_num(least_ess):,.0f} effective draws"
    if sampled.sampling.hamiltonian:
        figures += f" and {counted(sampled.divergences, 'divergence')}"
    if status == "converged":
        return f"The chains agree: {figures}."

    wanted = f"at most {MOST_RHAT} and at least {LEAST_ESS}"
    if sampled.sampling.sampler == "nuts":
        wanted += ", with next to no divergences"
    return (
        f"The chains have not mixed well: {figures}. Wanted are {wanted}. "
        "Use more draws, the nuts sampler, or tighter priors."
    )


def _chain_warnings(sampled: Sampled, status: str) -> list[str]:
    if status == "poorly_mixed":
        return ["The chains have not mixed well, so these figures are not to be relied on."]
    if sampled.sampling.sampler == "hmc" and sampled.draws.diverged.mean() > MOST_DIVERGENT:
        return [f"{counted(sampled.divergences, 'step')} of hmc diverged. Check the tails against the nuts sampler."]
    return []


def _default_prior_warnings(sampled: Sampled) -> list[str]:
    """Where the data are too weak to outweigh the default priors."""
    defaults = sampled.joint_prior.defaults
    if not defaults:
        return []
    varied = sampled.draws.approximation.defaults.varied[0]
    names = _coordinate_names(sampled.model)
    unvaried = [names[index] for index in defaults if not varied[index]]
    if unvaried:
        return [f"The test had one stress level for {listed(unvaried)}, so only its default prior speaks. State one."]
    failures = sampled.data.failures
    if not failures:
        return [
            "With no failure, the default prior on life decides the answer, which can be several times too "
            "hopeful. State your own, or use the bounds that jaxalt fit gives."
        ]
    if failures < len(defaults):
        return [f"With {counted(failures, 'failure')}, the default priors shape the answer. State your own."]
    return []


def posterior_warnings(sampled: Sampled, status: str) -> tuple[str, ...]:
    warnings = data_warnings(sampled.model, sampled.data, sampled.fixed)
    if status in STATUSES_WITH_DRAWS:
        fitted = batch_of(sampled.model, sampled.data).fitted(sampled.data, np.median(sampled.pooled, axis=0))
        warnings += oversights(sampled.model, fitted)
    return (*warnings, *_chain_warnings(sampled, status), *_default_prior_warnings(sampled))
