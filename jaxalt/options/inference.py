"""How estimates and their bounds are found."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxalt.options.declaring import SHARE, File, Named, Section, Text, Whole, option
from jaxalt.support.names import INFORMATIONS, METHODS, SAMPLERS, SCALES, SIDES

_INTERVALS = Section.INTERVALS
_SAMPLING = Section.SAMPLING


@dataclass(frozen=True, kw_only=True)
class IntervalSpec:
    """Each option is an argument of `Fit.summary`."""

    interval: str = option(
        Text(METHODS),
        "For small tests, use adjusted. With a known shape and stress effect, use exact.",
        Section.MOST_USED,
        label="Interval method",
        default="profile",
        argument="method",
    )
    level: float = option(
        SHARE, "The level of the intervals.", Section.MOST_USED, "SHARE", label="Confidence level", default=0.95
    )
    side: str = option(
        Text(SIDES), "An interval, one bound, or each quantity's cautious one.", _INTERVALS, default="both"
    )
    resamples: int = option(Whole(), "For the methods that resample.", _INTERVALS, "N", default=1999)
    seed: int = option(Whole(0), "For resamples and chains.", _INTERVALS, "N", default=0)
    plan: str | None = option(
        File(),
        "The plan that resamples follow, in place of the one read from the data.",
        _INTERVALS,
        "PLAN.toml",
        label="Plan of the test",
    )
    scale: str = option(
        Text(SCALES),
        "For wald and bootstrap-t: log or logit, or plain.",
        _INTERVALS,
        label="Scale of intervals",
        default="linked",
    )
    information: str = option(Text(INFORMATIONS), "For wald.", _INTERVALS, default="observed")


@dataclass(frozen=True, kw_only=True)
class SamplingSpec:
    """Each option is an argument of `posterior`."""

    prior: Mapping[str, str] = option(
        Named(values_have_equals=True),
        "A prior on a parameter, or on a quantity at use such as B10: normal(mean, sd), lognormal(mu, sigma), "
        "gamma(shape=, rate= or scale=), uniform(a, b), log-uniform(a, b) or flat.",
        _SAMPLING,
        "NAME=PRIOR",
        argument="priors",
    )
    sampler: str = option(Text(SAMPLERS), "How the chains move.", _SAMPLING, default="nuts")
    chains: int = option(Whole(), "Each starts from a place of its own.", _SAMPLING, "N", default=4)
    draws: int = option(Whole(), "For each chain.", _SAMPLING, "N", default=2000)
    warmup: int = option(Whole(), "For each chain.", _SAMPLING, "N", default=1000)
