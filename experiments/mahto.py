"""Mahto, Tripathi and Wu (2021): Burr X life under ramps, progressively censored."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import jaxalt as alt
from experiments import common, epoxy
from experiments.common import PLAIN_WALD, Part, agrees, beside, figures, tally, verdict

MODEL, TRUTH = alt.NamedModel("mahto"), {"a": 0.75, "b": 0.5, "alpha": 0.95}
RATES = {2: (2, 4), 3: (2, 3, 4), 4: (2, 2.5, 3, 4)}
# For each number of ramps, three blocks of (units, failures) for each ramp.
SIZES: dict[int, list[tuple[tuple[int, int], ...]]] = {
    2: [((15, 10), (20, 15)), ((20, 16), (30, 25)), ((40, 30), (50, 35))],
    3: [((15, 12), (10, 7), (10, 6)), ((20, 15), (15, 13), (15, 13)), ((35, 30), (30, 20), (25, 15))],
    4: [
        ((10, 8), (10, 7), (10, 7), (5, 3)),
        ((15, 13), (13, 10), (12, 10), (10, 8)),
        ((30, 22), (25, 18), (20, 14), (15, 11)),
    ],
}
PATTERNS = {1: "first", 2: "early", 3: "late"}
PRIORS = {"a": "log-uniform()", "b": "log-uniform(0.01, 10)", "alpha": "gamma(shape=5, rate=5.263158)"}
VARIANTS = {
    "b cut at 0.0001": {"b": "log-uniform(0.0001, 10)"},
    "b cut at 0.1": {"b": "log-uniform(0.1, 10)"},
    "alpha's prior mean doubled": {"alpha": "gamma(shape=5, rate=2.631579)"},
    "q read as a scale, as printed": {"alpha": "gamma(shape=5, scale=5.263158)"},
}
KEYS = ["ramps", "block", "scheme"]
COLUMNS = {
    f"{name}_{figure}": (method, figure)
    for name, method in (("mle", "mle"), ("bayes", "posterior-mean"))
    for figure in ("mean", "mse")
}
COLUMNS |= {
    f"{name}_{label}": (name, figure)
    for name in ("wald", "hpd")
    for label, figure in (("length", "mean_length"), ("coverage", "coverage"))
}


def plan(ramps: int, block: int, scheme: int) -> alt.Plan:
    return alt.Plan(
        alt.Group(
            n,
            alt.Profile([0, 100], {"voltage": [0, 100 * rate]}),
            alt.ProgressiveII(alt.removals(n, m, PATTERNS[scheme])),
        )
        for rate, (n, m) in zip(RATES[ramps], SIZES[ramps][block - 1], strict=True)
    )


def cell(key: tuple[int, ...], priors: dict[str, str]) -> alt.Cell:
    labels = dict(zip(KEYS, key, strict=True))
    return alt.Cell(
        MODEL,
        TRUTH,
        plan(*key),
        intervals=[PLAIN_WALD, "hpd"],
        estimators=["posterior-mean"],
        priors=priors,
        retry=False,
        labels=labels,
    )


def tables(part: Part) -> None:
    keys, replicates = (
        ([(2, 1, 1), (2, 1, 2)], 32) if part.quick else (list(itertools.product(RATES, (1, 2, 3), (1, 2, 3))), 1000)
    )
    study = part.study("tables", [cell(key, PRIORS) for key in keys], replicates, keep=True)
    results, first = study.to_frame(), study.replicates(0)
    table = beside(figures(results, KEYS, COLUMNS), common.printed("mahto"), KEYS)
    chosen = [key for key in keys if key[0] == 2 and key[2] == 1]
    runs = {"as in the tables": table[(table.ramps == 2) & (table.scheme == 1)]}
    for number, (name, change) in enumerate(VARIANTS.items(), 1):
        runs[name] = figures(
            part.study(f"prior_{number}", [cell(key, PRIORS | change) for key in chosen], replicates).to_frame(),
            KEYS,
            COLUMNS,
        )
    varied = pd.concat(runs, names=["prior"]).reset_index(level=0)
    varied = varied[[name for name in varied.columns if not name.endswith("_printed")]]
    expected = alt.evaluate_plan(MODEL, TRUTH, plan(2, 1, 1), replicates=100).to_dict()["parameters"]
    lengths = ", ".join(f"{2 * 1.959964 * entry['std_error']:.2f}" for entry in expected.values())

    wins, scale = table.bayes_mse < table.mle_mse, runs["q read as a scale, as printed"]
    part.claim(
        "Bayes estimates have a smaller MSE than the MLE.",
        verdict(wins.mean()),
        f"They do in {tally(wins)} cases, with the prior of α centred on the truth and that of b cut to [0.01, 10].",
    )
    off = pd.concat([runs["alpha's prior mean doubled"], scale])
    part.claim(
        "The same, with the prior of α away from the truth.",
        verdict((off.bayes_mse < off.mle_mse).mean()),
        f"They do in {tally(off.bayes_mse < off.mle_mse)} cases. With q as the scale that the paper writes, the MSE of "
        f"α in the first cell is {scale.bayes_mse.iloc[2]:.2g}, against the MLE's {scale.mle_mse.iloc[2]:.2g}.",
    )
    shorter, higher = table.hpd_length < table.wald_length, table.hpd_coverage > table.wald_coverage
    part.claim(
        "HPD intervals are shorter than Wald intervals.",
        verdict(shorter.mean()),
        f"They are in {tally(shorter)} cases.",
    )
    part.claim(
        "HPD intervals mostly cover more often than Wald intervals.",
        verdict(higher.mean()),
        f"They do in {tally(higher)} cases.",
    )
    matched = np.concatenate([agrees(table, name) for name in ("wald_length", "hpd_length", "mle_mse", "bayes_mse")])
    part.claim(
        "Tables 3 to 5 give these methods' MSE and interval lengths.",
        verdict(matched.mean()),
        f"{tally(matched)} legible figures are within Monte Carlo error of ours. The first cell prints Wald lengths of "
        f"0.13, 0.51 and 0.12; its expected information gives {lengths}.",
    )
    by_ramps = (
        table.pivot(index=["block", "scheme", "quantity"], columns="ramps", values="bayes_mse").idxmin(axis=1) == 2
    )
    part.claim(
        "No design is best throughout, though two ramps often are.",
        common.HOLDS if by_ramps.mean() >= 0.4 else common.FAILS,
        f"Two ramps have the smallest Bayes MSE in {tally(by_ramps)} cases.",
    )
    poor = results.drop_duplicates("cell").poorly_mixed.sum() / (len(keys) * replicates)
    part.say(
        "## Settings",
        "The truth is a = 0.75, b = 0.5 and α = 0.95. Where the paper is silent or we depart from it:",
        "- The likelihood is that of its equations (1) and (2). The printed log-likelihood and scores have slips.\n"
        "- Scheme 3 as printed does not add up. We remove one unit at each of the last n - m failures.\n"
        "- q = 5.263158 is written as a scale, but only as a rate does it centre the prior on 0.95. We use the rate, "
        "and show both.\n"
        "- The prior 1/b gives an improper posterior, since the likelihood stays positive as b goes to 0. We cut it to "
        "[0.01, 10].\n"
        "- Table 5's third block repeats the sizes of its second. Like the other third blocks, ours has 90 units and "
        "65 failures: n = (30, 25, 20, 15), m = (22, 18, 14, 11).\n"
        f"- The MLE is not held to b > 0. In the first cell, {(first.b < 0).mean():.1%} of samples have b < 0, "
        f"{(first.b > 50).mean():.1%} have a finite b above 50, and in {first.b.isna().mean():.1%} the likelihood "
        "rises with b for ever.\n"
        "- The chain's length is not given. We take 4 chains of 2,000 draws from the independence sampler, which gives "
        f"the same posterior as random-walk Metropolis sooner. {poor:.0%} of the posteriors miss the mark of R-hat "
        "1.01 and 400 effective draws; they are included. `retry` is off, since so many retries would take hours.",
        f"## Tables 3 to 5: {replicates:,} replicates",
    )
    part.table("tables", table, [*KEYS, "quantity", "with_estimate", *COLUMNS])
    part.say("## How much the priors matter", "Two ramps and scheme 1, on the same samples.")
    part.table(
        "priors",
        varied,
        ["prior", "block", "quantity", "mle_mse", "bayes_mean", "bayes_mse", "hpd_length", "hpd_coverage"],
    )
    drawings = [
        common.against_printed(table, "wald_length", "length of the Wald interval"),
        common.against_printed(table, "bayes_mse", "MSE of the Bayes estimate"),
    ]
    part.figure("summary", "Our figures against the printed ones.", drawings)
    if not part.quick:
        samples = (alt.simulate(MODEL, TRUTH, plan(ramps, 2, 1), seed=ramps) for ramps in RATES)
        posteriors = [alt.posterior(MODEL, data, PRIORS, sampler="random-walk", draws=20_000) for data in samples]
        drawings = [partial(alt.plot_density, posterior, name) for posterior in posteriors for name in TRUTH]
        part.figure(
            "posteriors",
            "Figures 1 to 3: posteriors of one sample with 2, 3 and 4 ramps (rows), by random-walk Metropolis.",
            drawings,
            3,
        )


if __name__ == "__main__":
    common.main("mahto", "Mahto, Tripathi and Wu (2021)", tables, epoxy.as_set_up, epoxy.as_tested)
