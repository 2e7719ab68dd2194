"""Plan files: one TOML format for `simulate`, `study` and `plan`."""

import codecs
import itertools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxalt.options.questions import UseQuestions
from jaxalt.quantities.by_name import quantity_named
from jaxalt.simulation.plans import Plan, group_to_dict
from jaxalt.stress.profiles import Stress
from jaxalt.studies import plan_schema as schema
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.grids import expand
from jaxalt.studies.plan_file_cells import CheckedCell, checked_cell, validated
from jaxalt.studies.plan_file_paths import for_folder
from jaxalt.studies.plan_file_truths import found_values, truth_note
from jaxalt.support.errors import Faults, InputError, listed
from jaxalt.support.files import PathLike, read_bytes

VERSION = 1
# A range of use stress is averaged by the midpoint rule, over so many equal segments.
_USE_SEGMENTS = 5


@dataclass(frozen=True)
class PlanFile:
    """What a plan file describes.

    Attributes:
        cells: One for each point of the file's grid, or just one if it has none.
        seed: The seed of the simulations.
        replicates: How many tests to simulate in each cell. None if the file does not say.
    """

    cells: list[Cell]
    seed: int
    replicates: int | None
    _path: str = field(repr=False)
    _tables: list[schema.CellTable] = field(repr=False)
    _use: Stress | None = field(default=None, repr=False, kw_only=True)
    _use_notes: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    _headings: dict[str, str] = field(repr=False, default_factory=dict)

    def only_cell(self) -> Cell:
        """The file's one cell. Raises InputError if it has several."""
        if len(self.cells) > 1:
            raise InputError(
                f"{self._path}: has {len(self.cells)} cells, and this needs one. Remove the grid, or pick a cell."
            )
        return self.cells[0]


def confidence_level(file: PlanFile) -> float:
    """That of the first cell."""
    return file._tables[0].level


def costs_in(file: PlanFile) -> list[dict[str, float] | None]:
    """Each cell's prices, if it has any."""
    return [table.optimize.cost for table in file._tables]


def headings_of(file: PlanFile) -> dict[str, str]:
    return file._headings


def values_found(file: PlanFile) -> list[dict[str, float]]:
    """For each cell, the planning values that come from expected shares or from a given test."""
    return [found_values(table, scenario_of(cell)) for table, cell in zip(file._tables, file.cells, strict=True)]


def truth_notes(file: PlanFile, only: Cell | None = None) -> list[str]:
    """Those values in words, for each cell or only one. If they are all the same, they are told once. Any notes on
    a mission follow."""
    notes = []
    labelled_notes = []
    for table, cell in zip(file._tables, file.cells, strict=True):
        if only is None or cell is only:
            note = truth_note(table, scenario_of(cell))
            notes.append(note)
            labelled_notes.append(note and f"{scenario_of(cell).label_words}: {note}")
    told = notes[:1] if len(set(notes)) == 1 else labelled_notes
    return [*filter(None, told), *file._use_notes]


def plan_file_text(file: PlanFile, plan: Plan, path: PathLike) -> str:
    """The first cell as a plan file to be kept at `path`, with this plan as its groups."""
    import tomli_w

    document: dict[str, Any] = {"version": VERSION, "seed": file.seed}
    if file.replicates:
        document["replicates"] = file.replicates
    if file._headings:
        document["headings"] = file._headings
    table = file._tables[0]
    left_out = {"groups", "batches"}
    # The limits have done their work, but prices still tell what the plan costs.
    if table.optimize.cost is None:
        left_out.add("optimize")
    document |= table.model_dump(exclude_unset=True, exclude=left_out)
    document = for_folder(document, Path(file._path).parent, Path(path).parent)
    document["groups"] = [group_to_dict(group) for group in plan.groups]
    return tomli_w.dumps(document)


def _midpoints(low: float, high: float) -> list[float]:
    ends_and_middles = np.linspace(low, high, 2 * _USE_SEGMENTS + 1)
    return ends_and_middles[1::2].tolist()


def _over_range_of_use(name: str, use: Mapping[str, float | str], ranges: Mapping[str, Sequence[float]]) -> list[Any]:
    """The quantity at each point of a grid of use stresses, so that their mean stands for the whole range."""
    axes = [_midpoints(low, high) for low, high in ranges.values()]
    quantities = []
    for point in itertools.product(*axes):
        varied = dict(zip(ranges, point, strict=True))
        quantities.append(quantity_named(name, {**use, **varied}))
    if isinstance(quantities[0], str):
        raise InputError(f"A range of use needs a quantity at use, such as B10, not {name}.")
    return quantities


def optimisation_settings(file: PlanFile) -> tuple[list[Any], dict[str, Any]]:
    """The first cell's quantities, with the one to optimise first, and its limits as `optimize_plan` takes them."""
    table = file._tables[0]
    optimize = table.optimize
    quantities: list[Any] = file.cells[0].quantities
    if optimize.quantity is not None:
        target = quantity_named(optimize.quantity, file._use, schema.spec_in(table, UseQuestions).derive)
        others = [quantity for quantity in quantities if quantity != target]
        quantities = [target, *others]
    if optimize.use:
        if optimize.quantity:
            name = optimize.quantity
        elif quantities:
            name = quantities[0].name
        else:
            name = "B10"
        quantities = _over_range_of_use(name, table.use, optimize.use)

    left_out = {"quantity", "use"}
    if optimize.vary is None:
        left_out.add("vary")
    return quantities, optimize.model_dump(exclude=left_out)


def _read_toml(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path)
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}. Correct it there.") from None


def _placed(message: str, faulty_cells: list[str], cell_count: int) -> str:
    """A fault, with the first cell that has it unless they all do."""
    if len(faulty_cells) == cell_count:
        return message
    place = f"in the cell ({faulty_cells[0]})"
    if len(faulty_cells) > 1:
        place += f" and {len(faulty_cells) - 1} more"
    return f"{place}: {message}"


def _checked_cells(base: dict[str, Any], settings: schema.FileTable, folder: Path, faults: Faults) -> list[CheckedCell]:
    """The cells of the grid that have no fault. A fault of the others is added once, however many have it."""
    checked = []
    cells_with_fault: dict[str, list[str]] = {}
    with faults.at():
        tables = list(expand(base, settings.grid, settings.cells))
        for labels, table in tables:
            cell_faults = Faults()
            with cell_faults.at():
                checked.append(checked_cell(labels, table, folder))
            for message in cell_faults.messages:
                cell_name = listed(f"{key} = {value}" for key, value in labels.items())
                cells_with_fault.setdefault(message, []).append(cell_name)
    for message, faulty_cells in cells_with_fault.items():
        faults.add(_placed(message, faulty_cells, len(tables)))
    return checked


def read_plan_file(path: PathLike) -> PlanFile:
    """Read a plan file.

    Args:
        path: The TOML file, in UTF-8, or in UTF-16 with a byte order mark.

    Returns:
        Its `cells`, `seed` and `replicates`. For a file without a grid, `only_cell()` gives the one cell.

    Raises:
        InputError: If the file cannot be run. The message lists all its faults.
    """
    raw = _read_toml(path)
    version = raw.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path}: has format version {version}, which this release cannot read. Upgrade jaxalt.")

    file_keys = schema.FileTable.model_fields
    file_part = {key: raw[key] for key in file_keys if key in raw}
    cell_part = {key: value for key, value in raw.items() if key not in file_keys}
    faults = Faults()
    # The defaults stand in for faulty settings, so that the cell is checked too.
    settings = validated(schema.FileTable, file_part, faults) or schema.FileTable()
    checked = _checked_cells(cell_part, settings, Path(path).parent, faults)
    faults.raise_if_any(str(path))
    return PlanFile(
        cells=[entry.cell for entry in checked],
        seed=settings.seed,
        replicates=settings.replicates,
        _path=str(path),
        _tables=[entry.table for entry in checked],
        _use=checked[0].use,
        _use_notes=tuple(dict.fromkeys(note for entry in checked for note in entry.use_notes)),
        _headings=settings.headings,
    )
