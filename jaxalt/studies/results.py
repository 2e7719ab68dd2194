"""A finished study, as tables and documents."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.bayes.sampling import STATUSES as POSTERIOR_STATUSES
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.studies.chunks import POSTERIOR_STATUS
from jaxalt.studies.columns import Columns
from jaxalt.studies.tables import legend_of, marks_of, paper_table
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
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.files import plain, to_json
from jaxalt.support.names import FORMATS

if TYPE_CHECKING:
    import pandas as pd

_LEGEND = (
    "Monte Carlo standard errors follow ±. Each row uses only the replicates in which its method gave a result, and "
    '"used" counts them. "truth below" is the share of intervals that lie wholly above the truth.'
)


def _estimators(result: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    own = {key: value for key, value in result.items() if key not in ("quantity", "truth", "estimators", "intervals")}
    yield from {"mle": own, **result["estimators"]}.items()


def has_estimates(cell: dict[str, Any]) -> bool:
    """Whether any replicate had a maximum of the likelihood."""
    return any(is_maximum(STATUSES.index(status)) for status in cell["status"])


def has_results(cell: dict[str, Any]) -> bool:
    """Whether any method gave anything, as bounds and posteriors may without a maximum."""
    if has_estimates(cell):
        return True
    estimated = (name for result in cell["results"] for name, metrics in _estimators(result) if metrics["used"])
    bounded = (name for result in cell["results"] for name, metrics in result["intervals"].items() if metrics["used"])
    return any(estimated) or any(bounded)


def _figure(metrics: dict[str, Any], name: str, replicates: int) -> str:
    marks = marks_of(name in metrics.get("dominated", ()), metrics["used"], replicates)
    return f"{with_error(metrics[name], metrics['mc_error'][name])} {marks}".rstrip()


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def _cell_blocks(cell: dict[str, Any]) -> list[Block]:
    title = ", ".join(f"{key} = {value}" for key, value in cell["labels"].items())
    verdicts = f"{cell['replicates']:,} replicates: {_counts(cell['status'])}"
    verdicts += f"\nPosteriors: {_counts(cell['posterior_status'])}" if "posterior_status" in cell else ""
    verdicts += "".join(f"\n{name}: {_counts(own)}" for name, own in cell.get("estimator_status", {}).items())
    estimates, intervals = [], []
    for result in cell["results"]:
        for name, metrics in _estimators(result):
            figures = (_figure(metrics, each, cell["replicates"]) for each in ("median", "bias", "mse"))
            estimates.append([result["quantity"], name, metrics["used"], show(result["truth"], 4), *figures])
        for name, metrics in result["intervals"].items():
            figures = (
                _figure(metrics, each, cell["replicates"])
                for each in ("coverage", "truth_below", "truth_above", "median_length")
            )
            intervals.append([result["quantity"], name, metrics["used"], *figures])
    peakless = sum(cell["status"].get(status, 0) for status in ("no_finite_mle", "not_identified"))
    if peakless > cell["replicates"] / 20 and "determined" not in cell["results"][0]["estimators"]:
        verdicts += '\nFor what the tests without a maximum still show, add "bounds" to the intervals.'
    blocks: list[Block] = [*([Heading(title)] if title else []), verdicts]
    blocks.append(Table(["quantity", "estimator", "used", "truth", "median", "bias", "MSE"], estimates, labels=2))
    header = ["quantity", "interval", "used", "coverage", "truth below", "truth above", "median length"]
    blocks += [Table(header, intervals, labels=2)] if intervals else []
    tests = [
        [name, own["size"], own["used"], _figure(own, "rejection_rate", cell["replicates"])]
        for name, own in cell.get("tests", {}).items()
    ]
    blocks += [Table(["test", "size", "used", "rejection rate"], tests)] if tests else []
    losses = [
        each.get("resamples_lost", 0)
        for r in cell["results"]
        for each in (*r["intervals"].values(), *r["estimators"].values())
    ]
    return blocks + ([f"{max(losses):.2%} of the bootstrap resamples had no estimate."] if any(losses) else [])


class Study(Displayable):
    """The result of `study`. `cells` holds each cell's figures, as in the JSON."""

    def __init__(
        self, seed: int, cells: list[dict[str, Any]], columns: Sequence[Columns] | None, notes: list[str]
    ) -> None:
        self.seed, self.cells, self.notes, self._columns = seed, cells, tuple(notes), columns

    def to_dict(self) -> dict[str, Any]:
        return plain({"format": "jaxalt-study-results", "version": 1, "seed": self.seed, "cells": self.cells})

    def _records(self) -> list[dict[str, Any]]:
        records = []
        local = any("local_maximum" in cell["status"] for cell in self.cells)
        statuses = [status for status in STATUSES if local or status != "local_maximum"]
        for index, cell in enumerate(self.cells):
            counts = {"replicates": cell["replicates"]} | {status: cell["status"].get(status, 0) for status in statuses}
            if "posterior_status" in cell:
                counts |= {status: cell["posterior_status"].get(status, 0) for status in POSTERIOR_STATUSES[1:3]}
            tests = {name: {k: v for k, v in own.items() if k != "null"} for name, own in cell.get("tests", {}).items()}
            results: list[dict[str, Any]] = [*cell["results"], {"quantity": "tests", "truth": None}]
            for result in results:
                kinds = (
                    {"test": tests.items()}
                    if "intervals" not in result
                    else {"estimator": _estimators(result), "interval": result["intervals"].items()}
                )
                for kind, entries in kinds.items():
                    for name, metrics in entries:
                        place = {"quantity": result["quantity"], "truth": result["truth"], "kind": kind, "method": name}
                        errors = {f"{key}_mc_error": value for key, value in metrics["mc_error"].items()}
                        figures = {
                            key: " ".join(v) if key == "dominated" else v
                            for key, v in metrics.items()
                            if key != "mc_error"
                        }
                        own = place | counts | figures | errors
                        labels = {
                            f"label_{key}" if key in own or key == "cell" else key: v
                            for key, v in cell["labels"].items()
                        }
                        records.append({"cell": index} | labels | own)
        return records

    def to_frame(self) -> "pd.DataFrame":
        """A row for each cell, quantity and method, with every figure and its `_mc_error`."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def format(self, style: str = "text") -> str:
        """As "text", "json", "csv", "markdown" or "latex"."""
        if style not in FORMATS:
            raise unknown("format", style, FORMATS)
        if style == "csv":
            records = self._records()
            header = list(dict.fromkeys(key for record in records for key in record))
            return as_csv(header, ([record.get(key) for key in header] for record in records))
        if style == "json":
            return to_json(self.to_dict()) + "\n"
        return {"text": as_text, "markdown": as_markdown, "latex": as_latex}[style](self._blocks()) + "\n"

    def table(
        self,
        figures: Sequence[str] = ("bias", "mse"),
        *,
        rows: Sequence[str] | None = None,
        columns: Sequence[str] = ("method",),
        quantities: Sequence[str] | None = None,
        style: str = "text",
        digits: int = 4,
    ) -> str:
        """One table across the cells, as a paper prints it: "text", "markdown", "csv", or "latex" for booktabs.

        `rows` and `columns` take the cells' labels, "quantity" and "method". By default the rows take all that the
        columns do not. Under each column come the `figures`.
        """
        return paper_table(self._records(), self.cells, figures, rows, columns, quantities, style, digits)

    def replicates(self, cell: int = 0) -> "pd.DataFrame":
        """Every replicate of a cell: its status, estimates and interval ends. Run the study with `keep=True`."""
        import pandas as pd

        if self._columns is None:
            raise InputError("The replicates were not kept. Run the study with keep=True.")
        columns, words = self._columns[cell], {POSTERIOR_STATUS: POSTERIOR_STATUSES}
        table: dict[str, Any] = {"replicate": np.arange(columns.replicates)}
        for key in columns.keys:
            name = " ".join(part for part in key if part not in ("", "mle", "estimate"))
            names = STATUSES if key[2] == "status" else words.get(key)
            table[name] = pd.Categorical.from_codes(columns[key].astype(int), names) if names else columns[key]
        return pd.DataFrame(table)

    def _blocks(self) -> list[Block]:
        blocks = [block for cell in self.cells for block in _cell_blocks(cell)]
        entries = [
            str(entry) for block in blocks if isinstance(block, Table) for row in block.rows for entry in row[2:]
        ]
        return [*blocks, " ".join([f"Seed {self.seed}. {_LEGEND}", *legend_of(entries)])]
