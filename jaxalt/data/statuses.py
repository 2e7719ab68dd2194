"""Reading a status column, without guessing at codes that tools read in opposite ways."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from jaxtyping import Int

from jaxalt.data import vocabulary as words
from jaxalt.data.tables import Table, UnclearTableError
from jaxalt.options.cures import cure, together
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice, passed_on


class State(IntEnum):
    BLANK = 0
    FAILED = 1
    CENSORED = 2
    LEFT_CENSORED = 3
    INTERVAL = 4


_UNKNOWN = -1
_USUAL_MEANINGS = {
    **dict.fromkeys(words.FAILED, State.FAILED),
    **dict.fromkeys(words.CENSORED, State.CENSORED),
    **dict.fromkeys(words.LEFT_CENSORED, State.LEFT_CENSORED),
    **dict.fromkeys(words.INTERVAL, State.INTERVAL),
}
_ANSWERS = words.YES | words.NO
# A message lists no more codes than this.
_LISTED_CODES = 6


def _key(label: object) -> str:
    """A status in one spelling, so that 1 is 1.0 and "Right-censored" is "right censored"."""
    text = words.tidy(label)
    try:
        return f"{float(text):g}"
    except ValueError:
        return words.spoken(text) or text


def _is_code(key: str) -> bool:
    """Whether a status is a number or an answer, which says nothing by itself. An "f" may stand for failed."""
    is_number = key.lstrip("-").replace(".", "").isdecimal()
    return is_number or (key in _ANSWERS and key != "f")


def _meanings(name: str, found: set[str]) -> dict[str, State]:
    """What statuses mean in a column that has this name and holds `found`, unless the user says otherwise."""
    holds_answers = found <= _ANSWERS and found != {"f"}
    if not holds_answers:
        return _USUAL_MEANINGS
    question = words.heading(name).words
    if question in words.ASKS_IF_FAILED:
        return dict.fromkeys(words.YES, State.FAILED) | dict.fromkeys(words.NO, State.CENSORED)
    if question in words.ASKS_IF_CENSORED:
        return dict.fromkeys(words.YES, State.CENSORED) | dict.fromkeys(words.NO, State.FAILED)
    return {}


def _given_meanings(
    place: str, found: set[str], failed: Sequence[object], censored: Sequence[object]
) -> dict[str, State]:
    """The meanings that the user gave."""
    as_failed = dict.fromkeys(map(_key, failed), State.FAILED)
    as_censored = dict.fromkeys(map(_key, censored), State.CENSORED)
    if as_failed.keys() & as_censored.keys():
        raise InputError(f"{place}: one value is said to mean both failed and censored. Give it one meaning.")
    given = as_failed | as_censored
    # Where every unit fared alike, the code for the other outcome is rightly absent.
    one_code_at_most = len(found) <= 1 and all(map(_is_code, found))
    if given and found.isdisjoint(given) and not one_code_at_most:
        raise InputError(f"{place}: holds {listed(sorted(found))}, and never {listed(given)}. Give one of its values.")
    return given


def read_states(table: Table, at: int, failed: Sequence[object], censored: Sequence[object]) -> Int[np.ndarray, "rows"]:
    """Each row's State, from the column `at`. `failed` and `censored` are the values that the user says mean so."""
    table.used["status"] = at
    labels = table.labels(at)
    keys = {label: _key(label) for label in set(labels)}
    found = set(keys.values()) - {""}
    place = f'{table.source}, column "{table.names[at]}"'
    given = _given_meanings(place, found, failed, censored)
    meanings = _meanings(table.names[at], found) | given

    unexplained = sorted(found - set(meanings))
    one_outcome_given = bool(failed) != bool(censored)
    one_other_value = len(found - set(given)) == 1
    if len(unexplained) == 1 and one_outcome_given and one_other_value:
        other = unexplained.pop()
        meanings[other] = State.CENSORED if failed else State.FAILED

    if unexplained and all(map(_is_code, found)):
        has_intervals = "time_upper" in table.used
        if not given and len(unexplained) == len(found):
            row_keys = [keys[label] for label in labels]
            advice = _codes_advice(unexplained, row_keys, has_intervals)
            raise UnclearTableError(passed_on(f"{place}: {advice}", advice))
        if len(found) > 2:
            advice = _codes_advice(sorted(found), [], has_intervals)
            raise UnclearTableError(passed_on(f"{place}: {advice}", advice))

    state_of = {label: meanings.get(key, _UNKNOWN) if key else State.BLANK for label, key in keys.items()}
    states = np.array([state_of[label] for label in labels], np.int8)
    table.refuse(
        states == _UNKNOWN,
        at,
        notice(
            "unknown-status",
            '"{{cell}}" is not a known status. Write failed or censored, or say what it means with {failed} or '
            "{censored}.",
            failed=cure("failed"),
            censored=cure("censored"),
        ),
    )
    if given:
        _announce(table, at, {key: meanings[key] for key in sorted(found)})
    return states


def _codes_advice(codes: list[str], row_keys: list[str], has_intervals: bool) -> str:
    if codes == ["0", "1", "3"] and has_intervals:
        return notice(
            "unclear-status",
            "holds 0, 1 and 3. If these are the codes of R's Surv, give {codes}.",
            codes=together("unclear-status", cure("censored", "0"), cure("failed", "1"), cure("failed", "3")),
        )
    if len(codes) > 2:
        return notice(
            "unclear-status",
            "holds {codes}. If these are numbers of failures, add a column of the units tested, and give "
            "{readout} or {lots}. If they are codes, give each with {failed} or {censored}.",
            codes=listed(codes, _LISTED_CODES),
            readout=cure("layout", "readout"),
            lots=cure("layout", "lots"),
            failed=cure("failed"),
            censored=cure("censored"),
        )
    options: list[str] = []
    for code in reversed(codes):
        options.append(
            notice(
                "unclear-status",
                "{failed} if the {rows} with {code} failed",
                failed=cure("failed", code),
                rows=counted(row_keys.count(code), "row"),
                code=code,
            )
        )
    if len(codes) == 1:
        options.append(notice("unclear-status", "{censored} if none did", censored=cure("censored", codes[0])))
    found = f"holds {' and '.join(codes)}, which tools read in opposite ways."
    return passed_on(f"{found} Give {', or '.join(options)}.", *options)


def _announce(table: Table, column: int, meanings: dict[str, State]) -> None:
    """Note what each value was taken to mean, and warn if the column's name suggests that 1 means the opposite."""
    name = table.names[column]
    said = listed(f"{key} is {state.name.lower().replace('_', ' ')}" for key, state in meanings.items())
    table.notes.append(f'In "{name}", {said}.')
    suggested = _meanings(name, {"yes"}).get("yes")
    if meanings.keys() <= {"0", "1"} and suggested and meanings.get("1", suggested) != suggested:
        table.warnings.append(
            notice(
                "status-reversed",
                'In "{name}", {said}, though its name suggests the opposite. Check {failed}.',
                name=name,
                said=said,
                failed=cure("failed"),
            )
        )
