"""Flags that were given and change nothing. They are still accepted, and each gets a warning."""

from collections.abc import Mapping
from typing import Any

import click
from click.core import ParameterSource

from jaxalt.support.names import RESAMPLING_METHODS


def was_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source not in (None, ParameterSource.DEFAULT)


def no_effect(flag: str, needs: str) -> str:
    return f"{flag} has no effect without {needs}."


def idle_flags(flags: Mapping[str, Any]) -> list[str]:
    """For `fit`, `posterior` and `compare`."""
    method = flags.get("method")
    checks = flags.get("check") or (method and flags.get("report"))
    resamples = method in RESAMPLING_METHODS or checks
    follows_plan = resamples or method in ("adjusted", "exact") or flags.get("information") == "expected"
    seeks_stress = flags["wanted_lives"] or flags["index_times"]
    at_use = flags["use"] or flags["use_profile"] or not flags["stress"]
    has_dates = flags["as_of"] or flags["layout"] == "nevada" or flags["where"]
    needs = {
        "keeps": (flags["index_times"], "--thermal-index"),
        "resamples": (resamples, "an --interval that resamples, or --check"),
        "seed": (resamples or not method or follows_plan, "an --interval that resamples, or --check"),
        "scale": (
            method in ("wald", "bootstrap-t") or flags.get("estimator") != "mle",
            "--interval wald or bootstrap-t",
        ),
        "plan": (follows_plan, "an --interval that follows a plan, or --check"),
        "without": (at_use or seeks_stress or flags["forecasts"], "a prediction, such as one at --use"),
        "date_order": (has_dates, "a table of dates, such as one with --as-of"),
    }
    spellings = {each.name: each.opts[0] for each in click.get_current_context().command.params}
    warnings = [no_effect(spellings[name], need) for name, (met, need) in needs.items() if was_given(name) and not met]
    if flags["age"] and (flags["remaining"] or flags["forecasts"] or flags["index_times"]):
        warnings.append("--age applies to the answers at use, and not to --remaining, --forecast or --thermal-index.")
    if len(flags["quantiles"]) > 1 and (flags["remaining"] or flags["wanted_lives"]):
        warnings.append(f"--remaining and --stress-for use only the first --quantile, {flags['quantiles'][0]:g}.")
    if flags["index_times"] and flags["fails_at"] is not None and not was_given("keeps"):
        warnings.append(
            f"The thermal index is for half of the starting value, and not for --fails-at {flags['fails_at']:g}. For "
            "that limit, add --keeps limit; or for a share, --keeps SHARE."
        )
    return warnings
