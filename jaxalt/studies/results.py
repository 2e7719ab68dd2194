"""A finished study, as tables and documents."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.bayes.sampling import STATUSES as POSTERIOR_STATUSES
from jaxalt.engine.search import STATUSES
from jaxalt.studies.chunks import POSTERIOR_STATUS, STATUS
from jaxalt.studies.columns import Columns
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


def _figure(metrics: dict[str, Any], name: str) -> str:
    return with_error(metrics[name], metrics["mc_error"][name]) + " *" * (name in metrics["dominated"])


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def _cell_blocks(cell: dict[str, Any]) -> list[Block]:
    title = ", ".join(f"{key} = {value}" for key, value in cell["labels"].items())
    verdicts = f"{cell['replicates']:,} replicates: {_counts(cell['status'])}"
    verdicts += f"\nPosteriors: {_counts(cell['posterior_status'])}" if "posterior_status" in cell else ""
    estimates, intervals = [], []
    for result in cell["results"]:
        for name, metrics in _estimators(result):
            figures = (_figure(metrics, each) for each in ("median", "bias", "mse"))
            estimates.append([result["quantity"], name, metrics["used"], show(result["truth"], 4), *figures])
        for name, metrics in result["intervals"].items():
            figures = (_figure(metrics, each) for each in ("coverage", "truth_below", "truth_above", "median_length"))
            intervals.append([result["quantity"], name, metrics["used"], *figures])
    peakless = sum(cell["status"].get(status, 0) for status in ("no_finite_mle", "not_identified"))
    if peakless > cell["replicates"] / 20 and "determined" not in cell["results"][0]["estimators"]:
        verdicts += '\nFor what the tests without a maximum still show, add "bounds" to the intervals.'
    blocks: list[Block] = [*([Heading(title)] if title else []), verdicts]
    blocks.append(Table(["quantity", "estimator", "used", "truth", "median", "bias", "MSE"], estimates, labels=2))
    header = ["quantity", "interval", "used", "coverage", "truth below", "truth above", "median length"]
    blocks += [Table(header, intervals, labels=2)] if intervals else []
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
            for result in cell["results"]:
                for kind, entries in (("estimator", _estimators(result)), ("interval", result["intervals"].items())):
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

    def replicates(self, cell: int = 0) -> "pd.DataFrame":
        """Every replicate of a cell: its status, estimates and interval ends. Run the study with `keep=True`."""
        import pandas as pd

        if self._columns is None:
            raise InputError("The replicates were not kept. Run the study with keep=True.")
        columns, words = self._columns[cell], {STATUS: STATUSES, POSTERIOR_STATUS: POSTERIOR_STATUSES}
        table: dict[str, Any] = {"replicate": np.arange(columns.replicates)}
        for key in columns.keys:
            name = " ".join(part for part in key if part not in ("", "mle", "estimate"))
            table[name] = (
                pd.Categorical.from_codes(columns[key].astype(int), words[key]) if key in words else columns[key]
            )
        return pd.DataFrame(table)

    def _blocks(self) -> list[Block]:
        blocks = [block for cell in self.cells for block in _cell_blocks(cell)]
        for cell in blocks:
            if isinstance(cell, Table) and any(str(entry).endswith(" *") for row in cell.rows for entry in row):
                return [
                    *blocks,
                    f"Seed {self.seed}. {_LEGEND} * A few replicates dominate this figure: trust the median.",
                ]
        return [*blocks, f"Seed {self.seed}. {_LEGEND}"]
