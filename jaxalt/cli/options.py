"""The flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from jaxalt.support.names import (
    ACTS_ON,
    AT_THE_LIMIT,
    DATE_ORDERS,
    EFFECTS,
    FROM_FIRST,
    LIFE_NAMES,
    METHODS,
    PAPER_NAMES,
    PATH_NAMES,
    PROCESSES,
    RELATION_NAMES,
    REPEATED_PROFILES,
    SIDES,
    TRANSFORMS,
)

Command = Callable[..., None]
SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
POSITIVE = click.FloatRange(0, min_open=True)
COUNT = click.IntRange(min=1)
LIFE_HELP = f"The life distribution: {', '.join(LIFE_NAMES)}. Or FILE.py:CLASS, which runs that file."


class _NumberOr(click.ParamType):
    """A number of one kind, or one word."""

    name = "number"

    def __init__(self, word: str, number: click.ParamType) -> None:
        self.word = word
        self.number = number

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        if str(value).strip().casefold() == self.word:
            return self.word
        if isinstance(number_or_name(str(value)), str):
            self.fail(f'"{value}" is neither a number nor {self.word}.', param, ctx)
        return self.number.convert(value, param, ctx)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f'"{text}" is not a number. Write it with a decimal point, as in 0.5.') from None


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _ends(text: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1:
        raise click.BadParameter(f'"{text}" is not LOW:HIGH. Leave an open end empty, as in 0: or :5.')
    low, high = (_number(end) if end.strip() else None for end in text.split(":"))
    return low, high


def pairs(
    flag: str, name: str, form: str, help: str, convert: Callable[[str], object] = str, repeats: bool = False
) -> Callable[[Command], Command]:
    """A repeatable NAME=VALUE flag. It gives a dict, or a list of pairs if a name `repeats`."""

    def parse(context: click.Context, option: click.Parameter, entries: tuple[str, ...]) -> object:
        found: list[tuple[str, object]] = []
        for entry in entries:
            key, _, value = (part.strip() for part in (entry.partition if name == "priors" else entry.rpartition)("="))
            if not key or not value:
                raise click.BadParameter(f'"{entry}" is not of the form {form}.')
            if not repeats and key in dict(found):
                raise click.BadParameter(f'"{key}" is given twice. Give it once.')
            found.append((key, convert(value)))
        return found if repeats else dict(found)

    return click.option(flag, name, multiple=True, metavar=form, callback=parse, help=help)


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


stress = pairs(
    "--stress",
    "stress",
    "COLUMN=RELATION",
    f"A stress and its relation: {', '.join(RELATION_NAMES)}. A temperature's unit may follow, as in arrhenius:C.",
    repeats=True,
)
terms = _together(
    click.option(
        "--interaction", "interactions", multiple=True, metavar="A:B", help="Add the product of two stresses' terms."
    ),
    click.option("--quadratic", multiple=True, metavar="COLUMN", help="Add the square of a stress's term."),
    pairs("--shape-stress", "shape_stress", "COLUMN=RELATION", "Let the shape depend on a stress.", repeats=True),
    click.option(
        "--acts-on",
        type=click.Choice(ACTS_ON),
        default="time",
        show_default=True,
        help="Stress speeds up time, or multiplies the hazard.",
    ),
    click.option("--defective", is_flag=True, help="Only a share of the units can fail."),
    click.option("--threshold", is_flag=True, help="Ageing starts at a time that is estimated too."),
)
parts = _together(
    click.option("--modes", is_flag=True, help="Each value of the column mode has its own copy of the model."),
    pairs("--mode-life", "mode_lives", "MODE=LIFE", "That mode's own distribution."),
    click.option("--mixture", is_flag=True, help="Two populations, an early and a late one."),
    click.option("--random", metavar="COLUMN", help="Units of one batch share a random shift of log scale."),
)
path = _together(
    click.option("--path", metavar="NAME", help=f"For readings, in place of a life: {', '.join(PATH_NAMES)}."),
    click.option("--fails-at", type=float, metavar="VALUE", help="The reading at which a unit counts as failed."),
    click.option("--transform", metavar="NAME", help=f"The path is of the readings' {' or '.join(TRANSFORMS)}."),
    click.option("--vary", multiple=True, metavar="EFFECT", help=f"Units differ in their {', '.join(EFFECTS)}."),
    click.option("--process", metavar="NAME", help=f"Readings move in independent steps: {', '.join(PROCESSES)}."),
    click.option(
        "--origin",
        type=_NumberOr(FROM_FIRST, click.FLOAT),
        metavar="VALUE",
        help="A process's value at time 0, or first to start from each unit's first reading.",
    ),
    click.option(
        "--thermal-index",
        "index_times",
        type=POSITIVE,
        multiple=True,
        metavar="T",
        help="The stress, left out of --use, at which the mean reading keeps a share of its start until T.",
    ),
    click.option(
        "--keeps",
        type=_NumberOr(AT_THE_LIMIT, POSITIVE),
        default=0.5,
        show_default=True,
        metavar="SHARE",
        help="For --thermal-index: a share of the start, or limit for --fails-at.",
    ),
    click.option(
        "--remaining",
        multiple=True,
        metavar="UNIT",
        help="That unit's life after its last reading, at the first quantile.",
    ),
)
one_population = _together(
    click.option("--life", metavar="NAME", help=LIFE_HELP),
    click.option("--model", "paper", metavar="NAME", help=f"Instead, a published model: {', '.join(PAPER_NAMES)}."),
    stress,
    terms,
    pairs("--fix", "fixed", "NAME=VALUE", "Hold a parameter at a value.", _number),
)
model = _together(
    one_population, parts, pairs("--bound", "bounds", "NAME=LOW:HIGH", "Bound a parameter. An end may be empty.", _ends)
)
use_profile = _together(
    click.option("--use-profile", metavar="FILE", help="A table of knots, for a use stress that varies."),
    click.option(
        "--repeat",
        type=click.Choice(REPEATED_PROFILES),
        multiple=True,
        help="That profile is one cycle, and starts again at its last knot.",
    ),
)
use = _together(
    pairs(
        "--use", "use", "COLUMN=VALUE", "The use stress. Several values, as in 40,55,70, give a table.", repeats=True
    ),
    use_profile,
    click.option(
        "--quantile",
        "quantiles",
        type=SHARE,
        multiple=True,
        metavar="P",
        help="The time by which this share fails at use.  [default: 0.1]",
    ),
    click.option(
        "--time",
        "times",
        type=POSITIVE,
        multiple=True,
        metavar="T",
        help="Reliability and hazard at this time.",
    ),
    click.option("--mean-life", is_flag=True, help="The mean life at use."),
    click.option(
        "--age", type=click.FloatRange(0), default=0.0, metavar="A", help="Predict for a unit that has run so long."
    ),
    click.option(
        "--forecast",
        "forecasts",
        type=POSITIVE,
        multiple=True,
        metavar="H",
        help="The failures among the file's survivors in their next H.",
    ),
    click.option(
        "--without-mode", "without", multiple=True, metavar="MODE", help="Predict as if it were designed out."
    ),
    click.option("--next-unit", is_flag=True, help="A prediction interval for the life of one more unit."),
    click.option(
        "--stress-for",
        "wanted_lives",
        type=POSITIVE,
        multiple=True,
        metavar="LIFE",
        help="The stress, left out of --use, at which the first quantile is LIFE.",
    ),
    click.option(
        "--level", type=SHARE, default=0.95, show_default=True, metavar="SHARE", help="The level of the intervals."
    ),
    click.option(
        "--side",
        type=click.Choice(SIDES),
        default="both",
        show_default=True,
        help="An interval, one bound, or each quantity's cautious one.",
    ),
    click.option(
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        show_default=True,
        metavar="N",
        help="For resamples and chains.",
    ),
)
interval = _together(
    click.option(
        "--interval",
        "method",
        type=click.Choice(METHODS),
        default="profile",
        show_default=True,
        help="For small tests, use adjusted. With a known shape and stress effect, use exact.",
    ),
    click.option(
        "--resamples", type=COUNT, default=1999, show_default=True, metavar="N", help="For the methods that resample."
    ),
)
reading = _together(
    click.argument("source", metavar="DATA"),
    click.option("--profiles", metavar="FILE", help="The table of stress profiles."),
    pairs(
        "--column",
        "columns",
        "ROLE=NAME",
        "The column for a role: time, status, time_lower, time_upper, entry, count, removed or group. In a table of "
        "counts: units, failures or survivors. For dates: service_date or failure_date. For readings: value or unit. "
        "The name none says that no column has the role.",
    ),
    click.option(
        "--layout",
        metavar="NAME",
        help="For a table that is not a row for each unit: readout, lots, wide=COLUMN or nevada. For readings: "
        "by-unit or by-time.",
    ),
    click.option("--as-of", metavar="DATE", help="For a table of dates: the date up to which it is complete."),
    click.option("--time-unit", metavar="UNIT", help="The unit for the time between dates.  [default: days]"),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="Day or month first, where dates leave doubt."),
    click.option("--where", multiple=True, metavar="CONDITION", help='Keep only such rows, as in "voltage<300".'),
    click.option("--failed", multiple=True, metavar="VALUE", help="A status value that means failed."),
    click.option("--censored", multiple=True, metavar="VALUE", help="A status value that means still running."),
    click.option("--all-failed", is_flag=True, help="There is no status column, and every unit failed."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the file leaves doubt."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet with the data."),
    click.option("--profiles-sheet", metavar="NAME", help="The sheet with the profiles."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
report = click.option("--report", metavar="FILE.html", help="Also write a page with the answer, plots and tables.")
plan_file = _together(
    click.argument("source", metavar="PLAN.toml"),
    click.option("--replicates", type=COUNT, metavar="N", help="In place of the file's."),
    click.option("--seed", type=click.IntRange(min=0), metavar="N", help="In place of the file's."),
)


def require_one_model(flags: dict[str, Any]) -> None:
    if [flags["life"], flags["paper"], flags.get("path")].count(None) != 2:
        raise click.UsageError(
            "Give either --life, as in --life weibull, or a published --model, or for readings a --path."
        )
