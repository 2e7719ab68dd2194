"""Warnings for an answer that lies past the end of its profile."""

from jaxalt.options.cures import cure
from jaxalt.quantities.contract import Target
from jaxalt.stress.profiles import Profile, describe_stress, varies
from jaxalt.support.notices import notice


def question_warnings(target: Target, answer: float) -> list[str]:
    warnings = [target.caution] if target.caution else []
    return warnings + past_the_end_warnings(target, answer)


def past_the_end_warnings(target: Target, answer: float) -> list[str]:
    """A use profile of one day or one year is seldom meant to hold its last stress for ever."""
    span = target.span
    if span is None or span.profile.repeat or not varies(span.profile):
        return []
    latest = span.time + answer if span.plus_answer else span.time
    if latest > span.profile.time[-1]:
        return [held_warning("use", span.profile)]
    return []


def held_warning(which: str, profile: Profile) -> str:
    """`which` is "use" or "test"."""
    last = describe_stress({column: values[-1] for column, values in profile.stress.items()})
    return notice(
        "held-profile",
        "The {which} profile ends at time {time:g}, and the answer goes on past that with {last} held for ever. "
        "If the profile is one cycle of many, add {repeat}. If the hold is meant, give it a later knot.",
        which=which,
        time=profile.time[-1],
        last=last,
        repeat=cure("repeat", which),
    )
