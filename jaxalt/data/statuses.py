"""Reading a status column, without guessing at codes that tools read in opposite ways."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from jaxalt.data import vocabulary as words
from jaxalt.data.tables import Table, UnclearTableError
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed


class State(IntEnum):
    BLANK = 0
    FAILED = 1
    CENSORED = 2
    LEFT_CENSORED = 3
    INTERVAL = 4


def _key(label: object) -> str:
    text = words.tidy(label)
    try:
        return f"{float(text):g}"
    except ValueError:
        return words.spoken(text) or text


def _is_code(key: str) -> bool:
    return key.lstrip("-").replace(".", "").isdecimal() or key in (words.YES | words.NO) - {"f"}


def _meanings(name: str, found: set[str]) -> dict[str, State]:
    if found <= words.YES | words.NO and found != {"f"}:
        for question, yes, no in (
            (words.ASKS_IF_FAILED, State.FAILED, State.CENSORED),
            (words.ASKS_IF_CENSORED, State.CENSORED, State.FAILED),
        ):
            if words.heading(name)[0] in question:
                return dict.fromkeys(words.YES, yes) | dict.fromkeys(words.NO, no)
        return {}
    vocabularies = (words.FAILED, words.CENSORED, words.LEFT_CENSORED, words.INTERVAL)
    return {word: state for state, known in zip(list(State)[1:], vocabularies, strict=True) for word in known}


def read_states(table: Table, at: int, failed: Sequence[object], censored: Sequence[object]) -> np.ndarray:
    """Each row's State. `failed` and `censored` are the values that the user says mean so."""
    table.used["status"] = at
    labels = table.labels(at)
    keys = {label: _key(label) for label in set(labels)}
    found = set(keys.values()) - {""}
    column = f'{table.source}, column "{table.names[at]}"'
    meanings = _meanings(table.names[at], found)
    given = dict.fromkeys(map(_key, failed), State.FAILED) | dict.fromkeys(map(_key, censored), State.CENSORED)
    if len(given) < len(set(map(_key, failed))) + len(set(map(_key, censored))):
        raise InputError(f"{column}: one value is said to mean both failed and censored. Give it one meaning.")
    if given and not found & set(given) and (len(found) > 1 or not all(map(_is_code, found))):
        raise InputError(f"{column}: holds {listed(sorted(found))}, and never {listed(given)}. Give one of its values.")
    meanings |= given
    rest = sorted(found - set(meanings))
    if len(rest) == 1 and bool(failed) != bool(censored) and len(found - set(given)) == 1:
        meanings[rest.pop()] = State.CENSORED if failed else State.FAILED
    if rest and not given and all(map(_is_code, rest)) and len(rest) == len(found):
        raise UnclearTableError(
            f"{column}: {_codes_cure(rest, [keys[label] for label in labels], 'time_upper' in table.used)}"
        )
    if any(map(_is_code, rest)) and len(found) > 2 and all(map(_is_code, found)):
        raise UnclearTableError(f"{column}: {_codes_cure(sorted(found), [], 'time_upper' in table.used)}")
    states = {label: meanings.get(key, -1) if key else State.BLANK for label, key in keys.items()}
    result = np.array([states[label] for label in labels], np.int8)
    table.refuse(
        result < 0,
        at,
        '"{cell}" is not a known status. Write failed or censored, or say what it means with --failed or --censored.',
    )
    if given:
        _announce(table, at, {key: meanings[key] for key in sorted(found)})
    return result


def _codes_cure(codes: list[str], keys: list[str], has_intervals: bool) -> str:
    if codes == ["0", "1", "3"] and has_intervals:
        return "holds 0, 1 and 3. If these are the codes of R's Surv, give --censored 0 --failed 1 --failed 3."
    if len(codes) > 2:
        return (
            f"holds {listed(codes, 6)}. If these are numbers of failures, add a column of the units tested, and give "
            "--layout readout or --layout lots. If they are codes, give each with --failed or --censored."
        )
    cures = [f"--failed {code} if the {counted(keys.count(code), 'row')} with {code} failed" for code in codes[::-1]]
    cures += [f"--censored {codes[0]} if none did"] * (len(codes) == 1)
    return f"holds {' and '.join(codes)}, which tools read in opposite ways. Give {', or '.join(cures)}."


def _announce(table: Table, at: int, meanings: dict[str, State]) -> None:
    name = table.names[at]
    said = listed(f"{key} is {state.name.lower().replace('_', ' ')}" for key, state in meanings.items())
    table.notes.append(f'In "{name}", {said}.')
    suggested = _meanings(name, {"yes"}).get("yes")
    if meanings.keys() <= {"0", "1"} and suggested and meanings.get("1", suggested) != suggested:
        table.warnings.append(f'In "{name}", {said}, though its name suggests the opposite. Check --failed.')
