"""Lone, Rahman and Tarray (2021): Rayleigh life in a partially accelerated step test, hybrid against adaptive."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import jaxalt as alt
from experiments import common
from experiments.common import FAILS, HOLDS, PLAIN_WALD, Part, agrees, beside, figures, tally, verdict

MODEL, BETA = alt.NamedModel("lone"), 1.2
# theta, the time of the step, and the end of the test. The last setting is ours.
SETTINGS = {
    1: (0.5, 2.5, 6),
    2: (0.5, 2.5, 12),
    3: (1.5, 2.5, 6),
    4: (1.5, 2.5, 12),
    5: (1.5, 4, 8),
    6: (1.5, 4, 12),
    7: (1.5, 0.6, 3),
}
SIZES = [(n, m) for m in (8, 12) for n in (20, 30, 50)]
CENSORING = {"hybrid-1": alt.HybridI, "adaptive-1": alt.AdaptiveI}
KEYS = ["table", "n", "m", "scheme", "censoring"]
COLUMNS = {name: ("mle", name) for name in ("bias", "mse", "median", "q25", "q75")} | {"coverage": ("wald", "coverage")}
# The same where the data determine a quantity, whether or not the likelihood has a maximum.
LIMIT_COLUMNS = {name: ("determined", name) for name in ("bias", "mse", "median")} | {
    "coverage": ("bounds", "coverage")
}


def plan(table: int, n: int, m: int, scheme: int, censoring: str, at_step: int = 1) -> alt.Plan:
    _, step, end = SETTINGS[table]
    removals = (
        [1] * (m - 1) + [n - 2 * m + 1] if scheme == 3 else alt.removals(n, m, "last" if scheme == 1 else "first")
    )
    profile = alt.Profile([0, step, step], {"accelerated": [0, 0, 1]})
    return alt.Plan([alt.Group(n, profile, CENSORING[censoring](removals, end, withdraw=[(step, at_step)]))])


def paired(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(spread=table.q75 - table.q25)
    return table.pivot(index=[*KEYS[:-1], "quantity"], columns="censoring", values=["with_estimate", "mse", "spread"])


def tables(part: Part) -> None:
    numbers, sizes, replicates = ([1, 3, 7], SIZES[:1], 300) if part.quick else (list(SETTINGS), SIZES, 10_000)
    points = [
        (t, n, m, s, c)
        for t, (n, m), s, c in itertools.product(numbers, sizes, (1, 2, 3), CENSORING)
        if s < 3 or n >= 2 * m - 1
    ]

    def studied(name: str, method: Any, count: int, columns: dict[str, tuple[str, str]]) -> pd.DataFrame:
        cells = [
            alt.Cell(
                MODEL,
                {"theta": SETTINGS[point[0]][0], "beta": BETA},
                plan(*point),
                intervals=[method],
                labels=dict(zip(KEYS, point, strict=True)),
            )
            for point in points
        ]
        return beside(figures(part.study(name, cells, count).to_frame(), KEYS, columns), common.printed("lone"), KEYS)

    table = studied("tables", PLAIN_WALD, replicates, COLUMNS)
    limits = studied("limits", "bounds", replicates // 10, LIMIT_COLUMNS).rename(
        columns={"with_estimate": "determined"}
    )
    thetas = limits[(limits.quantity == "theta") & (limits.table < 7)]
    theirs, ours = table[table.table < 7], table[table.table == 7]
    betas, pairs, fair = theirs[theirs.quantity == "beta"], paired(theirs), paired(ours)
    part.claim(
        "Tables 1 to 6 give the bias and MSE of the MLE.",
        verdict(float((betas.with_estimate > 0.5).mean()) * agrees(theirs, "mse").mean()),
        f"In {tally(betas.with_estimate < 0.5)} cells, most samples have no estimate of β, since no unit fails after "
        f"the step. In Tables 1 and 2 at most {betas[betas.table < 3].with_estimate.max():.2%} have one. Where most "
        f"do, {tally(agrees(theirs[theirs.with_estimate > 0.5], 'mse'))} legible MSEs are within Monte Carlo error of "
        "ours.",
    )
    part.claim(
        "The tables give the bias and MSE for θ, which the failures before the step determine even without β.",
        verdict(agrees(thetas, "mse").mean()),
        f"θ is determined in at least {thetas.determined.min():.1%} of each cell's samples. "
        f"{tally(agrees(thetas, 'mse'))} legible MSEs are within Monte Carlo error of ours. The likelihood-ratio "
        f"bounds cover it in {thetas.coverage.min():.1%} to {thetas.coverage.max():.1%}.",
    )
    usable = pairs[(pairs.with_estimate > 0.5).all(axis=1)]
    part.claim(
        "Adaptive censoring is more efficient than hybrid censoring, in the paper's settings.",
        verdict(
            float((usable.mse["adaptive-1"] < usable.mse["hybrid-1"]).mean())
            if len(usable) > len(pairs) / 2
            else np.nan
        ),
        f"Only {len(usable) // 2} of {len(pairs) // 2} pairs of cells have an estimate in most samples under both. "
        f"They are all in scheme {', '.join(map(str, sorted(set(usable.index.get_level_values('scheme')))))}; in "
        "scheme 2 the two tests are all but the same.",
    )
    differing = fair[fair.index.get_level_values("scheme") != 2]
    tighter = differing.spread["adaptive-1"] < differing.spread["hybrid-1"]
    part.claim(
        "The same, with the step early enough for both (our Table 7).",
        verdict(tighter.mean()),
        f"In schemes 1 and 3, the adaptive estimates have the smaller interquartile range in {tally(tighter)} cases, "
        f"and the smaller MSE in {tally(differing.mse['adaptive-1'] < differing.mse['hybrid-1'])}.",
    )
    truth = {"theta": 1.5, "beta": BETA}
    costs = alt.evaluate_plan(
        MODEL, truth, {c: plan(7, 20, 8, 1, c) for c in CENSORING}, replicates=replicates
    ).to_dict()["plans"]
    part.claim(
        "Hybrid censoring is the choice when time or units are short.",
        HOLDS if costs[0]["expected_duration"] < costs[1]["expected_duration"] else FAILS,
        "At (20, 8), scheme 1 of Table 7: "
        + "; ".join(
            f"{each['name']} lasts {each['expected_duration']:.2f} and uses up {each['expected_failures'][0]:.1f} units"
            for each in costs
        )
        + ".",
    )
    unthinned = alt.evaluate_plan(
        MODEL, truth, plan(3, 20, 8, 2, "hybrid-1", at_step=0), replicates=replicates
    ).to_dict()
    part.say(
        "## Settings",
        "The tables' titles list n, m, τ and T0, but the values are θ, β, τ and T0. β is 1.2 throughout. Where the "
        "paper is silent or we depart from it:",
        "- The removal at the step is not given. We remove one unit. Removing none leaves more to learn from: in "
        "Table 3 at (20, 8), hybrid scheme 2 then gives an estimate in "
        f"{1 - unthinned['chance_of_no_estimate']:.0%} of samples.\n"
        "- Scheme 1 removes nothing before failure m. Scheme 3 at (20, 12) needs a last removal of -3, so those cells "
        "cannot be run.\n"
        "- The adaptive test removes nothing at failure m, or no unit would be left to watch.\n"
        "- We maximise the likelihood of the paper's density and survival function. Its printed log-likelihoods "
        "multiply the removal terms by failure counts, and have an extra term in log θ.\n"
        "- β is not held above 1. Intervals are plain 95% Wald intervals, for which the paper gives formulas but no "
        "table.",
    )
    for number in numbers:
        theta, step, end = SETTINGS[number]
        part.say(
            f"## Table {number}{' (ours)' * (number == 7)}: θ = {theta}, step at {step}, end at {end}; {replicates:,} "
            "replicates"
        )
        rows = table[table.table == number]
        part.table(
            f"table_{number}", rows, [*KEYS[1:], "quantity", "with_estimate", "bias", "mse", "median", "coverage"]
        )
        if rows.with_estimate.min() < 0.95:
            part.say(
                f"Over all of {replicates // 10:,} samples, with or without a maximum: each estimate where the data "
                "determine it, and the coverage of the likelihood-ratio bounds."
            )
            shown = [*KEYS[1:], "quantity", "determined", *LIMIT_COLUMNS]
            part.table(f"limits_{number}", limits[limits.table == number], shown)

    def shares(ax: Any) -> None:
        for shift, ((name, own), marker, colour) in enumerate(
            zip(table.groupby("censoring"), "os", ("#0072B2", "#D55E00"), strict=True)
        ):
            ax.plot(
                own.table + 0.3 * shift - 0.15, 100 * own.with_estimate, marker, color=colour, markersize=4, label=name
            )
        ax.set(xlabel="table", ylabel="samples with an estimate (percent)")
        ax.legend(fontsize=8)

    drawings = [shares, common.against_printed(theirs[theirs.with_estimate > 0.5], "mse", "MSE")]
    part.figure(
        "summary", "The share of samples with an estimate in each cell, and the MSE where most have one.", drawings
    )


if __name__ == "__main__":
    common.main("lone", "Lone, Rahman and Tarray (2021)", tables)
