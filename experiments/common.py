"""What the experiments share: the command line, resumable studies, and the report."""

import argparse
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxalt as alt

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot be judged"
PLAIN_WALD = {"method": "wald", "scale": "plain", "name": "wald"}
Draw = Callable[..., Any]


def printed(name: str) -> pd.DataFrame:
    """The paper's own figures. A cell that the scan garbled is blank."""
    return pd.read_csv(Path(__file__).with_name("printed") / f"{name}.csv")


def number(value: Any) -> str:
    if isinstance(value, str | int | np.integer):
        return str(value).replace("|", "\\|")
    return "" if value is None or np.isnan(value) else f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def with_error(value: float, error: float) -> str:
    """To the place of the error's first digit."""
    places = -int(np.floor(np.log10(error)))
    if abs(value) >= 1e6 or places > 6:
        return f"{value:.3g} ± {error:.1g}"
    return " ± ".join(f"{round(each, places):,.{max(places, 0)}f}" for each in (value, error))


def verdict(share: float) -> str:
    """For a claim about most cases, from the share of them that bear it out."""
    return OPEN if np.isnan(share) else HOLDS if share >= 0.8 else FAILS if share < 0.6 else OPEN


def tally(hits: Any) -> str:
    return f"{int(np.sum(hits))} of {len(hits)}"


def figures(results: pd.DataFrame, keys: Sequence[str], columns: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """A row for each cell and quantity. Each column is a (method, figure) of the study, with its Monte Carlo error."""
    by_method = results.set_index([*keys, "quantity"]).groupby("method")
    first = by_method.get_group("determined" if "determined" in by_method.groups else "mle")
    table = pd.DataFrame({"truth": first["truth"], "with_estimate": first["used"] / first["replicates"]})
    for name, (method, figure) in columns.items():
        rows = by_method.get_group(method)
        table[name], table[f"{name}_error"] = rows[figure], rows[f"{figure}_mc_error"]
        table[f"{name}_dominated"] = rows["dominated"].str.split().map(lambda flagged, own=figure: own in flagged)
    return table.reset_index()


def beside(ours: pd.DataFrame, theirs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    keys = [*keys, "quantity"]
    return ours.merge(theirs.rename(columns=lambda name: name if name in keys else f"{name}_printed"), "left", keys)


def agrees(table: pd.DataFrame, name: str) -> pd.Series:
    """Whether each printed figure is within 4 Monte Carlo errors of ours: about 3 errors of the difference. One whose
    error is over a fifth of its size would agree with anything, and is left out."""
    rows = table[table[f"{name}_error"] < table[name].abs() / 5].dropna(subset=f"{name}_printed")
    return (rows[name] - rows[f"{name}_printed"]).abs() <= 4 * rows[f"{name}_error"]


def interval_rows(fit: alt.Fit, quantities: Sequence[Any], methods: Sequence[str], **settings: Any) -> pd.DataFrame:
    rows = []
    for method in methods:
        summary = fit.summary(quantities, method, **settings).to_dict()
        entries = summary["parameters"] | {entry["quantity"]: entry for entry in summary["predictions"]}
        rows += [
            {"quantity": name, "method": method, "estimate": entry["estimate"]}
            | {end: "unbounded" if end in entry["unbounded"] else entry[end] for end in ("lower", "upper")}
            for name, entry in entries.items()
        ]
    return pd.DataFrame(rows)


def posterior_rows(posterior: alt.Posterior, quantities: Sequence[Any]) -> pd.DataFrame:
    shown = ["mean", "median", "lower", "upper", "hpd_lower", "hpd_upper", "ess"]
    wanted = (*posterior.model.parameter_names, *quantities)
    rows = [{"quantity": getattr(each, "name", each)} | posterior.marginal(each)._asdict() for each in wanted]
    return pd.DataFrame(rows)[["quantity", *shown]]


def fit_rows(fit: alt.Fit, resamples: int, **settings: Any) -> pd.DataFrame:
    tests = alt.goodness_of_fit(fit, resamples=resamples, **settings).to_dict()["tests"]
    names = {"kolmogorov_smirnov": "K-S", "modified_kolmogorov_smirnov": "modified K-S", "anderson_darling": "A-D"}
    return pd.DataFrame(
        {"level": test["level"]}
        | {
            f"{name}{tag}": test[key][part]
            for key, name in names.items()
            for tag, part in (("", "statistic"), (" p", "p_value"))
        }
        for test in tests
    )


class Part:
    """A stretch of the report, with the claims that it judges."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.claims: list[tuple[str, str, str]] = []
        self.lines: list[str] = []

    def claim(self, claim: str, finding: str, evidence: str) -> None:
        self.claims.append((claim, finding, evidence))

    def say(self, *paragraphs: str) -> None:
        self.lines += paragraphs

    def study(self, name: str, cells: Sequence[alt.Cell], replicates: int, keep: bool = False) -> alt.Study:
        out = self.folder / "checkpoints" / f"{name}{'-quick' * self.quick}"
        return alt.study(cells, replicates=replicates, seed=1, out=out, keep=keep, progress=True)

    def table(self, name: str, frame: pd.DataFrame, shown: Sequence[str] | None = None) -> None:
        """The CSV file has every column. A shown figure has its error, and the printed one in brackets."""
        if name:
            frame.to_csv(self.folder / f"{name}.csv", index=False, float_format="%.6g")
        columns = list(shown or frame.columns)

        def cell(row: dict[str, Any], column: str) -> str:
            text, error = number(row[column]), row.get(f"{column}_error", np.nan)
            if np.isfinite(error) and error > 0:
                text = with_error(row[column], error)
            text += " †" * (row.get(f"{column}_dominated") is True)
            return text + (f" [{theirs}]" if (theirs := number(row.get(f"{column}_printed"))) else "")

        rows = [[each.replace("_", " ") for each in columns], ["---"] * len(columns)]
        rows += [[cell(row, column) for column in columns] for row in frame.to_dict("records")]
        self.lines.append(
            "\n".join(f"| {' | '.join(row)} |" for row in rows)
            + (f"\n\nAll columns: [{name}.csv]({name}.csv)." if name else "")
        )

    def figure(self, name: str, caption: str, drawings: Sequence[Draw], columns: int = 2) -> None:
        columns = min(columns, len(drawings))
        rows = -(-len(drawings) // columns)
        figure = Figure((min(5.6 * columns, 12.5), 3.7 * rows), layout="constrained")
        for index, draw in enumerate(drawings, 1):
            draw(ax=figure.add_subplot(rows, columns, index))
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        self.lines.append(f"![{caption}]({name}.png)\n\n{caption}")


def against_printed(table: pd.DataFrame, name: str, label: str) -> Draw:
    def draw(ax: Any) -> None:
        rows = table[(table[f"{name}_error"] < table[name] / 2) & (table[f"{name}_printed"] > 0)]
        for (quantity, own), marker, colour in zip(
            rows.groupby("quantity"), "os^D", ("#0072B2", "#D55E00", "#009E73", "#CC79A7"), strict=False
        ):
            ax.loglog(own[f"{name}_printed"], own[name], marker, color=colour, markersize=4, label=quantity)
        ends = np.quantile(rows[[name, f"{name}_printed"]], [0, 1]) if len(rows) else np.array([0.1, 1])
        ax.plot(ends, ends, color="black", linewidth=0.8, label="equal")
        ax.set(xlabel=f"{label}, as printed", ylabel=f"{label}, here")
        ax.legend(fontsize=8)

    return draw


def main(name: str, title: str, *sections: Callable[[Part], None]) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=title)
    parser.add_argument("--quick", action="store_true", help="a few cells and replicates, to show that it runs")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: out/{name}. The same command resumes there")
    arguments, start = parser.parse_args(), time.monotonic()
    folder = arguments.out or Path("out", name + "-quick" * arguments.quick)
    parts, clock = [Part(folder, arguments.quick) for _ in sections], folder / "checkpoints" / "seconds.txt"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The sections compile different programs, so they overlap well. The first keeps the main thread, for Ctrl-C.
        with ThreadPoolExecutor(1) as pool:
            others = [pool.submit(section, part) for section, part in zip(sections[1:], parts[1:], strict=True)]
            sections[0](parts[0])
            for other in others:
                other.result()
    except (alt.InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command resumes.\n")
    head = Part(folder, arguments.quick)
    head.say(
        f"# {title}", *["**This is a quick run: too small to judge the claims by.**"] * arguments.quick, "## The claims"
    )
    head.table(
        "", pd.DataFrame([claim for part in parts for claim in part.claims], columns=["claim", "verdict", "evidence"])
    )
    head.say(
        "A claim about most cases holds if at least 80% of them bear it out, and does not if fewer than 60% do. In the "
        "tables, ± is our Monte Carlo standard error, and the paper's figure stands in brackets unless the scan "
        "garbled it. † marks a figure that a few replicates dominate. Figures for the MLE use the samples that have "
        "one, whose share is under *with estimate*. Counts of agreement with the paper leave out figures whose Monte "
        "Carlo error is over a fifth of their size."
    )
    command = f"python -m experiments.{name}{' --quick' * arguments.quick}"
    runs = [*(clock.read_text().split() if clock.exists() else ()), f"{time.monotonic() - start:.0f}"]
    clock.write_text(" ".join(runs))
    again = f", and remade from its checkpoints in {runs[-1]} s" * (len(runs) > 1)
    made = f"Made by `{command}` with jaxalt {alt.__version__}, in {runs[0]} s on {os.cpu_count()} cores{again}."
    text = [*head.lines, *(line for part in parts for line in part.lines), made]
    (folder / "README.md").write_text("\n\n".join(text) + "\n", encoding="utf-8")
    print(f"Wrote {folder / 'README.md'}")
