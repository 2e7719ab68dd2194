"""A finished study, as tables and documents."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.bayes.sampling import STATUSES as POSTERIOR_STATUSES
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.studies.chunks import POSTERIOR_STATUS, Key
from jaxalt.studies.columns import Columns
from jaxalt.studies.tables import TableRequest, legend_of, marks_of, names_in, paper_table
from jaxalt.support.display import (
    Block,
    Displayable,
    Heading,
    Table,
    as_csv,
    as_latex,
    as_markdown,
    as_text,
    show,
    with_error,
)
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.files import plain, to_json
from jaxalt.support.names import FORMATS

if TYPE_CHECKING:
    import pandas as pd

_LEGEND = (
    "Monte Carlo standard errors follow ±. Each row uses only the replicates in which its method gave a result, and "
    '"used" counts them. "truth below" is the share of intervals that lie wholly above the truth.'
)
_TRUTH_DIGITS = 4
# Bounds are suggested once more than one replicate in so many has no finite MLE.
_SUGGEST_BOUNDS_ONE_IN = 20


def _estimators(result: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The figures of each estimator of one quantity. In the JSON, the MLE's stand at the top."""
    mle = {key: value for key, value in result.items() if key not in ("quantity", "truth", "estimators", "intervals")}
    return {"mle": mle, **result["estimators"]}


def has_estimates(cell: dict[str, Any]) -> bool:
    """Whether any replicate had a maximum of the likelihood."""
    return any(is_maximum(STATUSES.index(status)) for status in cell["status"])


def has_results(cell: dict[str, Any]) -> bool:
    """Whether any method gave anything, as bounds and posteriors may without a maximum."""
    if has_estimates(cell):
        return True
    for result in cell["results"]:
        methods = [*_estimators(result).values(), *result["intervals"].values()]
        if any(metrics["used"] for metrics in methods):
            return True
    return False


def _figure(metrics: dict[str, Any], name: str, replicates: int) -> str:
    marks = marks_of(name in metrics.get("dominated", ()), metrics["used"], replicates)
    return f"{with_error(metrics[name], metrics['mc_error'][name])} {marks}".rstrip()


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def _verdicts(cell: dict[str, Any]) -> str:
    lines = [f"{cell['replicates']:,} replicates: {_counts(cell['status'])}"]
    if "fixed" in cell:
        lines.append("Fixed: " + listed(f"{name} = {show(value)}" for name, value in cell["fixed"].items()))
    if "posterior_status" in cell:
        lines.append(f"Posteriors: {_counts(cell['posterior_status'])}")
    for name, counts in cell.get("estimator_status", {}).items():
        lines.append(f"{name}: {_counts(counts)}")
    without_mle = sum(cell["status"].get(status, 0) for status in ("no_finite_mle", "not_identified"))
    many_without_mle = without_mle > cell["replicates"] / _SUGGEST_BOUNDS_ONE_IN
    if many_without_mle and "determined" not in cell["results"][0]["estimators"]:
        lines.append('For what the tests without a maximum still show, add "bounds" to the intervals.')
    return "\n".join(lines)


def _estimated(cell: dict[str, Any]) -> list[dict[str, Any]]:
    """The results, without those of fixed parameters."""
    return [result for result in cell["results"] if result["quantity"] not in cell.get("fixed", ())]


def _estimator_table(cell: dict[str, Any]) -> Table:
    rows = []
    for result in _estimated(cell):
        truth = show(result["truth"], _TRUTH_DIGITS)
        for name, metrics in _estimators(result).items():
            figures = [_figure(metrics, figure, cell["replicates"]) for figure in ("median", "bias", "mse")]
            rows.append([result["quantity"], name, metrics["used"], truth, *figures])
    return Table(["quantity", "estimator", "used", "truth", "median", "bias", "MSE"], rows, labels=2)


def _interval_table(cell: dict[str, Any]) -> Table:
    shown = ("coverage", "truth_below", "truth_above", "median_length")
    rows = []
    for result in _estimated(cell):
        for name, metrics in result["intervals"].items():
            figures = [_figure(metrics, figure, cell["replicates"]) for figure in shown]
            rows.append([result["quantity"], name, metrics["used"], *figures])
    header = ["quantity", "interval", "used", "coverage", "truth below", "truth above", "median length"]
    return Table(header, rows, labels=2)


def _test_table(cell: dict[str, Any]) -> Table:
    rows = [
        [name, metrics["size"], metrics["used"], _figure(metrics, "rejection_rate", cell["replicates"])]
        for name, metrics in cell.get("tests", {}).items()
    ]
    return Table(["test", "size", "used", "rejection rate"], rows)


def _renamed(table: Table, headings: Mapping[str, str]) -> Table:
    rows = []
    for row in table.rows:
        labels = [headings.get(str(label), label) for label in row[: table.labels]]
        rows.append([*labels, *row[table.labels :]])
    return table._replace(rows=rows)


def _cell_blocks(cell: dict[str, Any], headings: Mapping[str, str]) -> list[Block]:
    blocks: list[Block] = []
    labels = cell["labels"].items()
    title = ", ".join(f"{headings.get(key, key)} = {headings.get(str(value), value)}" for key, value in labels)
    if title:
        blocks.append(Heading(title))
    blocks.append(_verdicts(cell))
    tables = (_estimator_table(cell), _interval_table(cell), _test_table(cell))
    blocks += [_renamed(table, headings) for table in tables if table.rows]

    losses = []
    for result in cell["results"]:
        for metrics in (*result["intervals"].values(), *result["estimators"].values()):
            losses.append(metrics.get("resamples_lost", 0))
    if any(losses):
        blocks.append(f"{max(losses):.2%} of the bootstrap resamples had no estimate.")
    return blocks


def _status_counts(cell: dict[str, Any], statuses: Sequence[str]) -> dict[str, int]:
    counts = {"replicates": cell["replicates"]}
    for status in statuses:
        counts[status] = cell["status"].get(status, 0)
    if "posterior_status" in cell:
        # The posterior's other two statuses have the names of a fit's.
        for status in ("poorly_mixed", "improper"):
            counts[status] = cell["posterior_status"].get(status, 0)
    return counts


def _methods_of(cell: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """For each quantity and method, and then each test: which it is, and its figures."""
    for result in cell["results"]:
        quantity = {"quantity": result["quantity"], "truth": result["truth"]}
        for name, metrics in _estimators(result).items():
            yield quantity | {"kind": "estimator", "method": name}, metrics
        for name, metrics in result["intervals"].items():
            yield quantity | {"kind": "interval", "method": name}, metrics
    for name, metrics in cell.get("tests", {}).items():
        figures = {key: value for key, value in metrics.items() if key != "null"}
        yield {"quantity": "tests", "truth": None, "kind": "test", "method": name}, figures


def _flattened(metrics: dict[str, Any]) -> dict[str, Any]:
    """One method's figures as plain columns."""
    figures = {key: value for key, value in metrics.items() if key != "mc_error"}
    if "dominated" in figures:
        figures["dominated"] = " ".join(figures["dominated"])
    errors = {f"{key}_mc_error": error for key, error in metrics["mc_error"].items()}
    return figures | errors


def _cell_records(index: int, cell: dict[str, Any], statuses: Sequence[str]) -> Iterator[dict[str, Any]]:
    counts = _status_counts(cell, statuses)
    for identity, metrics in _methods_of(cell):
        fields = identity | counts | _flattened(metrics)
        record: dict[str, Any] = {"cell": index}
        for key, value in cell["labels"].items():
            name_is_taken = key in fields or key == "cell"
            record[f"label_{key}" if name_is_taken else key] = value
        yield record | fields


def _status_names(key: Key) -> Sequence[str] | None:
    """What the codes in a column stand for. None for a column of numbers."""
    if key == POSTERIOR_STATUS:
        return POSTERIOR_STATUSES
    return STATUSES if key.part == "status" else None


class Study(Displayable):
    """The result of `study`.

    Attributes:
        seed: The seed that it ran with.
        cells: Each cell's figures, as in the JSON.
        notes: Remarks on the run, such as how many replicates were read from its folder.
    """

    def __init__(
        self,
        seed: int,
        cells: list[dict[str, Any]],
        columns: Sequence[Columns] | None,
        notes: list[str],
        headings: Mapping[str, str] | None = None,
    ) -> None:
        self.seed = seed
        self.cells = cells
        self._columns = columns
        self._headings = dict(headings or {})
        self.notes = (*notes, *self._idle_headings())

    def _idle_headings(self) -> list[str]:
        """A misspelt heading in a plan file is only noted, since the work is done by now."""
        if not self._headings:
            return []
        names = names_in(self._records(), self.cells)
        return [f"headings: {unknown('name', name, names)}" for name in self._headings if name not in names]

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints, in plain Python values."""
        return plain({"format": "jaxalt-study-results", "version": 1, "seed": self.seed, "cells": self.cells})

    def _records(self) -> list[dict[str, Any]]:
        """A flat dict for each cell, quantity and method."""
        statuses = list(STATUSES)
        if not any("local_maximum" in cell["status"] for cell in self.cells):
            statuses.remove("local_maximum")
        records: list[dict[str, Any]] = []
        for index, cell in enumerate(self.cells):
            records.extend(_cell_records(index, cell, statuses))
        return records

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas table with a row for each cell, quantity and method: every figure and its `_mc_error`."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def format(self, style: str = "text") -> str:
        """Write out all the results.

        Args:
            style: "text", "json", "csv", "markdown" or "latex".

        Returns:
            The text, which ends with a new line.
        """
        if style not in FORMATS:
            raise unknown("format", style, FORMATS)
        if style == "csv":
            records = self._records()
            header = list(dict.fromkeys(key for record in records for key in record))
            return as_csv(header, ([record.get(key) for key in header] for record in records))
        if style == "json":
            return to_json(self.to_dict()) + "\n"
        render = {"text": as_text, "markdown": as_markdown, "latex": as_latex}[style]
        return render(self._blocks()) + "\n"

    def table(
        self,
        figures: Sequence[str] = ("bias", "mse"),
        *,
        rows: Sequence[str] | None = None,
        columns: Sequence[str] = ("method",),
        quantities: Sequence[str] | None = None,
        style: str = "text",
        digits: int = 4,
        headings: Mapping[str, str] | None = None,
        mc_errors: bool = False,
    ) -> str:
        """Make one table across the cells, as a paper prints it.

        Args:
            figures: What comes under each column, such as "bias", "mse", "coverage" or "mean_length". The true
                values stand before them; in CSV, only if "truth" is among these.
            rows: What tells the rows apart: any of the cells' labels, "quantity" and "method". By default, all of
                those that the columns do not take.
            columns: What tells the columns apart, from the same choices.
            quantities: The names of those to show. By default all, but for fixed parameters.
            style: "text", "markdown", "csv", or "latex" for booktabs.
            digits: The decimal places of a column whose numbers are under 100. CSV is not rounded.
            headings: What to print in place of a label, its value, a quantity, a method or a figure, such as
                `{"truth.shape": "$\\beta$"}`. They add to the plan file's. LaTeX takes what is between two $ as it is.
            mc_errors: Whether each figure is followed by its Monte Carlo standard error.

        Returns:
            The table as text.
        """
        records = self._records()
        known = names_in(records, self.cells)
        for name in headings or {}:
            if name not in known:
                raise unknown("name for a heading", name, known)
        request = TableRequest(
            figures=figures,
            rows=rows,
            columns=columns,
            quantities=quantities,
            style=style,
            digits=digits,
            headings=self._headings | dict(headings or {}),
            mc_errors=mc_errors,
        )
        return paper_table(records, self.cells, request)

    def replicates(self, cell: int = 0) -> "pd.DataFrame":
        """Give every replicate of a cell. Run the study with `keep=True`.

        Args:
            cell: The cell's index, from 0.

        Returns:
            A pandas table with a row for each replicate: its status, estimates and interval ends.
        """
        import pandas as pd

        if self._columns is None:
            raise InputError("The replicates were not kept. Run the study with keep=True.")
        columns = self._columns[cell]
        table: dict[str, Any] = {"replicate": np.arange(columns.replicates)}
        for key in columns.keys:
            name = " ".join(word for word in key if word not in ("", "mle", "estimate"))
            statuses = _status_names(key)
            if statuses is None:
                table[name] = columns[key]
            else:
                table[name] = pd.Categorical.from_codes(columns[key].astype(int), statuses)
        return pd.DataFrame(table)

    def _blocks(self) -> list[Block]:
        blocks = [block for cell in self.cells for block in _cell_blocks(cell, self._headings)]
        entries = []
        for block in blocks:
            if isinstance(block, Table):
                entries += [str(entry) for row in block.rows for entry in row[block.labels :]]
        legend = " ".join([f"Seed {self.seed}. {_LEGEND}", *legend_of(entries)])
        return [*blocks, legend]
