"""The keys and types of a plan file, checked by pydantic. What the values mean is checked where they are used."""

import difflib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import Named, Number, Several, Switch, Text, ValueKind, Whole, options_in
from jaxalt.options.models import ModelSpec
from jaxalt.options.questions import UseQuestions

Spec = TypeVar("Spec")
Count = Annotated[int, Field(ge=0)]
Stresses = dict[str, float | str]
Knots = dict[str, list[float | str] | float | str | bool]


def _dotted(table: object) -> object:
    """TOML reads `bond.shape = 2` as a table within a table."""
    if not isinstance(table, dict):
        return table
    inner = {key: _dotted(value) if isinstance(value, dict) else {"": value} for key, value in table.items()}
    return {f"{key}.{name}".removesuffix("."): each for key, own in inner.items() for name, each in own.items()}  # type: ignore[attr-defined]


Values = Annotated[dict[str, float], BeforeValidator(_dotted)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Withdrawal(_Table):
    time: float
    count: Count


class Pattern(_Table):
    failures: int
    pattern: str | None = None
    binomial: float | None = None
    uniform: bool | None = None


class Censoring(_Table):
    scheme: str
    time: float | None = None
    failures: int | None = None
    least: int | None = None
    deadline: float | None = None
    stop: dict[str, Any] | None = None
    together: int | None = None
    removals: list[Count] | Pattern | None = None
    withdraw: list[Withdrawal] = []
    inspect: list[float] = []


class GroupTable(_Table):
    n: int
    name: str | None = None
    entry: float = 0.0
    masked: float = 0.0
    together: int = 1
    measure: list[float] = []
    readable: Pair | None = None
    change: dict[str, Any] | None = None
    hold: bool = False
    stress: Stresses = {}
    profile: Knots | None = None
    censoring: Censoring = Censoring(scheme="none")


def _plan_type(kind: ValueKind) -> Any:
    """The type of an option's value in TOML."""
    if isinstance(kind, Switch):
        return bool
    if isinstance(kind, Whole):
        return int
    if isinstance(kind, Text):
        return str
    if isinstance(kind, Number):
        return float | str if kind.word else float
    if isinstance(kind, Several):
        return list[str] | str if isinstance(kind.of, Text) else list[float]
    return dict[str, float] if isinstance(kind.of, Number) else dict[str, str]


def _keys_of(record: type) -> dict[str, Any]:
    """A pydantic field for each of its options."""
    keys = {}
    for declared in options_in(record):
        kind = _plan_type(declared.option.kind)
        if declared.default is None:
            kind |= None
        keys[declared.name] = (kind, ... if declared.required else declared.default)
    return keys


def spec_in(table: BaseModel, record: type[Spec]) -> Spec:
    """The options of that record, as the table gives them."""
    values = {}
    for declared in options_in(record):
        kind = declared.option.kind
        value = getattr(table, declared.name)
        if isinstance(kind, Several) and isinstance(value, str):
            value = (value,)
        elif isinstance(kind, Named) and kind.repeats:
            value = tuple(dict(value).items())
        elif isinstance(value, list):
            value = tuple(value)
        values[declared.name] = value
    return record(**values)


# With no data to take them from, a plan names its modes.
_MODEL_KEYS = _keys_of(ModelSpec) | {"modes": (list[str] | bool, False)}

if TYPE_CHECKING:

    class ModelTable(_Table): ...

    class _StudiedTable(_Table): ...

    class GivenTable(_Table): ...

else:
    ModelTable = create_model("ModelTable", __base__=_Table, **_MODEL_KEYS)
    _StudiedTable = create_model("_StudiedTable", __base__=ModelTable, **_keys_of(UseQuestions))
    GivenTable = create_model("GivenTable", __base__=_Table, **_keys_of(DataSpec))


def _as_source(given: object) -> object:
    """A file's name alone is short for a table with only that."""
    return {"source": given} if isinstance(given, str) else given


class ExpectedShare(_Table):
    failed: float
    by: float
    at: Stresses = {}


class FitTable(ModelTable):
    fix: Values = {}
    bound: dict[str, Pair] = {}


class Outliers(_Table):
    share: float
    truth: Values
    life: str | None = None


class PosteriorTable(_Table):
    priors: dict[str, str] = {}
    sampler: str = "independence"
    chains: int = 4
    draws: int = 2000
    warmup: int = 400
    retry: bool = True


class OptimizeTable(_Table):
    quantity: str | None = None
    criterion: str = "variance"
    use: dict[str, Pair] | None = None
    vary: list[str] | None = None
    stress: dict[str, Pair] | None = None
    time: float | None = None
    units: int | None = None
    least_failures: float = 1.0
    compromise: bool | float = False
    priors: dict[str, str] = {}
    budget: float | None = None
    cost: dict[str, float] | None = None


class CellTable(_StudiedTable):
    """The keys that a grid may vary."""

    levels: dict[str, list[float | str]] = {}
    truth: Values = {}
    expect: list[ExpectedShare] | None = None
    given: Annotated[GivenTable | None, BeforeValidator(_as_source)] = None
    data: str | None = None
    use: Stresses = {}
    use_profile: Knots | None = None
    mission: str | Knots | None = None
    batches: int | None = None
    intervals: list[str | dict[str, Any]] = ["wald"]
    estimators: list[str | dict[str, Any]] = []
    tests: list[dict[str, Any]] = []
    outliers: Outliers | None = None
    stop: dict[str, Any] | None = None
    level: float = 0.95
    side: str = "both"
    resamples: int = 999
    fit: FitTable = FitTable()
    posterior: PosteriorTable = PosteriorTable()
    optimize: OptimizeTable = OptimizeTable()
    groups: Annotated[list[GroupTable], Field(min_length=1)] = []


class FileTable(_Table):
    """The keys of the file as a whole."""

    version: int = 1
    seed: Count = 0
    replicates: Annotated[int, Field(ge=1)] | None = None
    grid: dict[str, Any] = {}
    cells: list[dict[str, Any]] = []
    headings: Annotated[dict[str, str], BeforeValidator(_dotted)] = {}


_TABLES: list[type[_Table]] = [*_Table.__subclasses__(), FitTable, CellTable]
_KEYS = sorted({key for table in _TABLES for key in table.model_fields})


def faults_in(error: ValidationError) -> Iterator[tuple[tuple[str | int, ...], str]]:
    """Each fault's path and words. Where a key may have several types, only the one that fitted best speaks."""
    entries = []
    for entry in error.errors():
        branches = [at for at, part in enumerate(entry["loc"]) if _is_branch(part, entry["loc"][:at])]
        union = entry["loc"][: branches[0]] if branches else None
        entries.append((tuple(part for at, part in enumerate(entry["loc"]) if at not in branches), union, entry))
    seen = set()
    for path, union, entry in entries:
        if path in seen or (path == union and any(u == union and len(other) > len(path) for other, u, _ in entries)):
            continue
        seen.add(path)
        place = ", ".join(f"entry {part + 1}" if isinstance(part, int) else part for part in path).replace(
            "groups, entry", "group"
        )
        if entry["type"] == "extra_forbidden":
            close = difflib.get_close_matches(str(path[-1]), [key for key in _KEYS if key != path[-1]], n=1)
            yield (
                path,
                f"{place}: is not a known key here. " + (f'Did you mean "{close[0]}"?' if close else "Remove it."),
            )
        elif entry["type"] == "missing":
            yield path, f"{place}: is missing. Add it."
        else:
            wanted = "should be a table" if entry["type"] == "model_type" else entry["msg"].removeprefix("Input ")
            yield path, f"{place}: {wanted}, not {entry['input']!r:.60}."


def _is_branch(part: str | int, before: tuple[str | int, ...]) -> bool:
    named = part in ("float", "str", "bool", "Pattern") or str(part).startswith(("list[", "dict["))
    return named and bool(before)
