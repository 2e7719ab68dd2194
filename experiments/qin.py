"""Qin, Shi, Gao and Hu (2008): exponential life under a ramp and then a hold, progressively censored."""

from functools import partial

import numpy as np

import jaxalt as alt
from experiments import common
from experiments.common import FAILS, HOLDS, Part, agrees, beside, figures, tally, verdict

MODEL, TRUTH, USE = alt.NamedModel("qin"), {"d": 1.0, "c": 1.0}, {"voltage": 0.4}
SCHEMES = {
    "I": (15, {2: 1, 5: 1, 10: 2, 13: 1}),
    "II": (20, {2: 1, 7: 1, 12: 1, 15: 1, 17: 1}),
    "III": (25, {1: 1, 4: 1, 9: 1, 15: 1, 19: 1}),
}
AT_USE = [alt.MeanLife(USE), alt.Hazard(1, USE, name="failure_rate")]
OTHERS = [alt.Reliability(1, USE), alt.Quantile(0.1, USE), alt.AccelerationFactor({"voltage": 1.0}, USE)]
INTERVALS: list[dict[str, str]] = [
    {"method": "bootstrap-t", "scale": "plain", "name": "bootstrap"},
    {"method": "wald", "information": "expected", "name": "fisher"},
]
CORRECTED = {"method": "lognormal", "information": "expected", "name": "corrected"}


def plan(scheme: str) -> alt.Plan:
    failures, taken = SCHEMES[scheme]
    removals = [taken.get(failure, 0) for failure in range(1, failures + 1)]
    return alt.Plan([alt.Group(failures + 5, alt.Profile([0, 1], {"voltage": [0, 1]}), alt.ProgressiveII(removals))])


def tables(part: Part) -> None:
    schemes, replicates = (["I"], 60) if part.quick else (list(SCHEMES), 1000)
    settings = {"intervals": INTERVALS, "estimators": [CORRECTED], "resamples": 99 if part.quick else 999}
    cells = [alt.Cell(MODEL, TRUTH, plan(s), AT_USE + OTHERS, labels={"scheme": s}, **settings) for s in schemes]  # type: ignore[arg-type]
    study = part.study("tables", cells, replicates)
    columns = {name: ("mle", name) for name in ("bias", "mse", "median")}
    columns |= {f"corrected_{name}": ("corrected", name) for name in ("mean", "median", "mse")}
    for method in ("bootstrap", "fisher"):
        columns |= {f"{method}_{end}": (method, f"mean_{end}") for end in ("lower", "upper")}
        columns |= {f"{method}_coverage": (method, "coverage"), f"{method}_length": (method, "median_length")}
    table = beside(figures(study.to_frame(), ["scheme"], columns), common.printed("qin"), ["scheme"])
    larger = part.study(
        "larger", [alt.Cell(MODEL, TRUTH, plan(s), AT_USE, labels={"scheme": s}) for s in schemes], 20 * replicates
    )
    spread = figures(
        larger.to_frame(), ["scheme"], {name: ("mle", name) for name in ("bias", "mse", "q025", "median", "q975")}
    )

    of_c, life = spread[spread.quantity == "c"], table[table.quantity == "mean_life"]
    matched = np.concatenate([agrees(table[table.quantity.isin(["c", "d"])], name) for name in ("bias", "mse")])
    first = table[table.quantity == "c"].iloc[0]
    part.claim(
        "Table 1 gives the bias and MSE of the MLE.",
        verdict(matched.mean()),
        f"{tally(matched)} printed figures for c and d are within Monte Carlo error of ours. In scheme I the MSE of c "
        f"is {of_c.mse.iloc[0]:.2f}, against a printed {first.mse_printed}.",
    )
    falling = [
        own.mse.is_monotonic_decreasing for _, own in spread[spread.quantity.isin(["c", "d"])].groupby("quantity")
    ]
    part.claim(
        "Precision improves from 20 to 30 units.",
        HOLDS if all(falling) else FAILS,
        f"The MSE of c goes {', '.join(f'{each:.2f}' for each in of_c.mse)}.",
    )
    at_use = table[table.quantity.isin(["mean_life", "failure_rate"])]
    for name, own in at_use.groupby("quantity", sort=False):
        better, row = own.corrected_mse < own.mse, own.iloc[-1]
        part.claim(
            f"The corrected estimate of the {name.replace('_', ' ')} is better than the MLE.",
            verdict(better.mean()),
            f"Its MSE is lower in {tally(better)} schemes. In scheme {row.scheme} it takes the mean from "
            f"{row.truth + row.bias:.3g} to {row.corrected_mean:.3g}, for a truth of {row.truth:.2g}, and the MSE from "
            f"{row.mse:.3g} to {row.corrected_mse:.3g}.",
        )
    closer = (at_use.fisher_coverage - 0.95).abs() < (at_use.bootstrap_coverage - 0.95).abs()
    part.claim(
        "Intervals from Fisher information are better than bootstrap-t ones.",
        verdict(closer.mean()),
        f"Their coverage is nearer 95% in {tally(closer)} cases ({at_use.fisher_coverage.mean():.1%} against "
        f"{at_use.bootstrap_coverage.mean():.1%} on average), and they are shorter in "
        f"{tally(at_use.fisher_length < at_use.bootstrap_length)}. For mean life their median length is "
        f"{life.fisher_length.iloc[0]:.2g} in scheme I, where the printed ends are "
        f"{life.fisher_upper_printed.iloc[0] - life.fisher_lower_printed.iloc[0]:.2g} apart.",
    )
    part.say(
        "## Settings",
        "The truth is c = d = 1. The voltage rises at rate 1 until time 1 and then holds, and the use voltage is 0.4. "
        "Where the paper is silent or we depart from it:",
        f"- The level is not stated; we use 95%. Nor is the number of resamples; we use {settings['resamples']}.\n"
        "- Bootstrap-t is on the plain scale, as in the paper. It studentises by each resample's observed information, "
        "where the paper takes the variance of c to be c²/r.\n"
        "- Expected information is by quadrature, which gives what the paper's simulation estimates.\n"
        "- The paper leaves out samples with no failure on one side of time 1. We keep every sample that has an MLE.\n"
        "- The life with reliability 0.9 is -θ log 0.9, here `quantile(0.1)`. The paper's formula has log 0.1.\n"
        "- The paper does not say whether its interval ends are means. Ours are.",
        f"## Table 1 and the corrected estimates: {replicates:,} replicates",
    )
    part.table(
        "tables",
        table,
        ["scheme", "quantity", "truth", "with_estimate", "bias", "mse", "median", "corrected_mean", "corrected_mse"],
    )
    part.say("## Tables 2 and 3: intervals")
    part.table(
        "",
        table,
        ["scheme", "quantity", *(f"{m}_{k}" for m in ("bootstrap", "fisher") for k in ("lower", "upper", "coverage"))],
    )
    part.say(
        f"## The MLE in {20 * replicates:,} replicates",
        "The MLE of mean life is so heavy-tailed that its bias and MSE do not settle. Its quantiles do.",
    )
    part.table("larger", spread, ["scheme", "quantity", "with_estimate", "bias", "mse", "q025", "median", "q975"])
    drawings: list[common.Draw] = [
        common.against_printed(table, "mse", "MSE"),
        partial(alt.plot_coverage, study, "mean_life"),
    ]
    part.figure(
        "summary", "Our MSE against the printed one, and the coverage of the intervals for mean life.", drawings
    )


if __name__ == "__main__":
    common.main("qin", "Qin, Shi, Gao and Hu (2008)", tables)
