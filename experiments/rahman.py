"""Rahman, Sindhu, Lone and Kamal: Burr X life at constant stresses that form a geometric process."""

from functools import partial

import numpy as np

import jaxalt as alt
from experiments import common
from experiments.common import FAILS, HOLDS, PLAIN_WALD, Part, agrees, beside, figures, tally, verdict

MODEL, TRUTH, END = alt.NamedModel("rahman"), {"lambda": 2.9, "omega": 1.5, "alpha": 2.0}, 2.0
KEYS = ["levels", "n"]
COLUMNS = {
    "mean": ("mle", "mean"),
    "se": ("mle", "sd"),
    "rmse": ("mle", "rmse"),
    "rab": ("mle", "relative_absolute_bias"),
    "re": ("mle", "relative_error"),
    **{f"{end}{tag}": (f"wald{tag}", f"mean_{end}") for tag in ("", "_99") for end in ("lower", "upper")},
    **{f"coverage{tag}": (f"wald{tag}", "coverage") for tag in ("", "_99")},
}


def cell(levels: int, n: int, censoring: alt.Scheme) -> alt.Cell:
    plan = alt.Plan(alt.Group(n, {"level": level}, censoring) for level in range(1, levels + 1))
    intervals = [PLAIN_WALD, {**PLAIN_WALD, "level": 0.99, "name": "wald_99"}]
    return alt.Cell(MODEL, TRUTH, plan, intervals=intervals, labels={"levels": levels, "n": n})  # type: ignore[arg-type]


def tables(part: Part) -> None:
    levels, sizes, replicates = ((4, 8), (25, 50), 100) if part.quick else ((4, 6, 8), range(25, 151, 25), 1000)
    study = part.study("tables", [cell(s, n, alt.TypeI(END)) for s in levels for n in sizes], replicates)
    table = beside(figures(study.to_frame(), KEYS, COLUMNS), common.printed("rahman"), KEYS)
    complete = figures(
        part.study("complete", [cell(4, n, alt.Complete()) for n in (sizes[0], sizes[-1])], replicates).to_frame(),
        KEYS,
        COLUMNS,
    )

    omega, matched = table[table.quantity == "omega"], agrees(table, "mean")
    part.claim(
        "The MLE has good statistical properties.",
        HOLDS if table.rab.max() < 0.1 and (table.coverage - 0.95).abs().mean() < 0.02 else FAILS,
        f"Its relative bias is at most {table.rab.max():.1%}, and 95% intervals cover {table.coverage.min():.1%} to "
        f"{table.coverage.max():.1%}.",
    )
    falls = np.concatenate([np.diff(own.rmse) < 0 for _, own in table.groupby(["levels", "quantity"])])
    part.claim(
        "The MSE falls as the sample grows.",
        verdict(falls.mean()),
        f"It falls in {tally(falls)} steps of n. The printed MSE of ω barely moves.",
    )
    by_levels = table.pivot(index=["n", "quantity"], columns="levels", values="rmse")
    best = by_levels.idxmin(axis=1) == 8
    part.claim(
        "Eight levels give smaller errors than four or six.",
        verdict(best.mean()),
        f"They do in {tally(best)} cases. They also use more units, since n is for each level.",
    )
    part.claim(
        "Tables 1 to 3 give the MLE's mean and errors.",
        verdict(matched.mean()),
        f"{tally(matched)} legible means are within Monte Carlo error of ours. For a true ω of 1.5, the printed means "
        f"run from {omega.mean_printed.min():.2f} to {omega.mean_printed.max():.2f}, and ours from "
        f"{omega['mean'].min():.3f} to {omega['mean'].max():.3f}. The unstated censoring time cannot explain it: the "
        "MLE is consistent under any.",
    )
    part.say(
        "## Settings",
        "The truth is α = 2, λ = 2.9 and ω = 1.5, with n units at each of the levels 1 to s. Where the paper is silent "
        "or we depart from it:",
        f"- The censoring time is not given. We use {END:g}, by which 43% of level 1 and 83% of level 2 have failed.\n"
        "- We simulate and fit the distribution in the paper's equation 6(c). Its generator has ω^k under the square "
        "root, and its log-likelihood drops a square.\n"
        "- SE is the standard deviation of the estimates. RAB is |bias| / truth and RE is root MSE / truth, which is "
        "how the printed columns relate. Interval ends are means of plain Wald ends.",
        f"## Tables 1 to 3: {replicates:,} replicates",
    )
    part.table(
        "tables",
        table,
        [
            *KEYS,
            "quantity",
            "with_estimate",
            "mean",
            "se",
            "rmse",
            "rab",
            "re",
            "lower",
            "upper",
            "coverage",
            "coverage_99",
        ],
    )
    part.say("## With no censoring")
    part.table("complete", complete, [*KEYS, "quantity", "with_estimate", "mean", "se"])
    drawings: list[common.Draw] = [
        common.against_printed(table, "rmse", "root MSE"),
        partial(alt.plot_coverage, study, "omega"),
    ]
    part.figure("summary", "Our root MSE against the printed one, and the coverage of the intervals for ω.", drawings)


if __name__ == "__main__":
    common.main("rahman", "Rahman, Sindhu, Lone and Kamal", tables)
