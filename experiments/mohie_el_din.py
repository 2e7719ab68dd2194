"""Mohie El-Din, Abu-Youssef, Ali and Abd El-Raheem (2016): Nadarajah-Haghighi life in a simple step test."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxalt as alt
from experiments import common, light_bulbs
from experiments.common import FAILS, HOLDS, PLAIN_WALD, Part, agrees, beside, figures, tally, verdict

MODEL, TRUTH = alt.NamedModel("mohie-el-din"), {"sigma_1": 0.2585, "sigma_2": 0.9455, "gamma": 0.5735}
SHAPES_AND_SCALES = {"sigma_1": (0.6683, 0.3868), "sigma_2": (8.9451, 0.1057), "gamma": (3.28902, 0.1743)}
STEP = alt.Profile([0, 13, 13], {"voltage": [1, 1, 2]})
PATTERNS = {1: "first", 2: "early", 3: "middle"}
CELLS = [(n, *rest) for n, m in ((15, 12), (20, 15), (30, 22), (45, 33)) for rest in ((m, 1), (m, 2), (m, 3), (n, 1))]
KEYS, LINEX = ["n", "m", "scheme"], {f"linex_{c}": c for c in (-2, 0.001, 2)}
ESTIMATORS = [
    {"method": "posterior-mean", "name": "bayes"},
    *({"method": "linex", "c": c, "name": name} for name, c in LINEX.items()),
]
ERRORS = {
    f"{name}_{label}": (name, figure)
    for name in ("mle", "bayes", *LINEX)
    for label, figure in (("mse", "mse"), ("rab", "relative_absolute_error"))
}
CHAINS: dict[str, Any] = {"chains": 4, "draws": 2500, "warmup": 250}


def plan(n: int, m: int, scheme: int) -> alt.Plan:
    return alt.Plan([alt.Group(n, STEP, alt.ProgressiveII(alt.removals(n, m, PATTERNS[scheme])))])


def priors(stretch: float = 1.0) -> dict[str, alt.Prior]:
    return {name: alt.Prior.gamma(shape, scale=stretch * scale) for name, (shape, scale) in SHAPES_AND_SCALES.items()}


def run(
    part: Part, name: str, keys: list[Any], replicates: int, stretch: float, methods: list[str]
) -> tuple[alt.Study, pd.DataFrame]:
    settings: dict[str, Any] = {
        "intervals": [PLAIN_WALD, *methods],
        "estimators": ESTIMATORS,
        "priors": priors(stretch),
        "resamples": 39 if part.quick else 399,
    }
    cells = [
        alt.Cell(MODEL, TRUTH, plan(*key), labels=dict(zip(KEYS, key, strict=True)), retry=False, **settings, **CHAINS)
        for key in keys
    ]
    study = part.study(name, cells, replicates)
    columns = {
        f"{m}_{label}": (m, figure)
        for m in ("wald", *methods)
        for label, figure in (("length", "mean_length"), ("median_length",) * 2, ("coverage",) * 2)
    }
    return study, figures(study.to_frame(), KEYS, ERRORS | columns)


def tables(part: Part) -> None:
    keys, replicates = (CELLS[:2], 32) if part.quick else (CELLS, 1000)
    study, table = run(part, "tables", keys, replicates, 1.0, ["credible", "bootstrap"])
    table = beside(table, common.printed("mohie_el_din"), KEYS)
    off = run(
        part, "off_centre", [key for key in keys if key[2] == 1 and key[0] > key[1]], replicates, 3.0, ["credible"]
    )[1]
    posteriors = alt.posterior_many(
        MODEL, [alt.simulate(MODEL, TRUTH, plan(*keys[0]), seed=1)] * (replicates // 5), priors(), **CHAINS
    )
    repeated = posteriors.marginal("gamma")

    shares = table.with_estimate
    part.claim(
        "The MLE exists when there are failures on both sides of the step.",
        HOLDS if shares.min() > 0.9 else FAILS,
        f"From {1 - shares.max():.0%} to {1 - shares.min():.0%} of the samples in a cell have none, mostly because the "
        "likelihood rises with γ for ever.",
    )
    falls = np.concatenate(
        [np.diff(own.bayes_mse) < 0 for _, own in table[table.n > table.m].groupby(["scheme", "quantity"])] or [[]]
    )
    of_mle = np.concatenate(
        [np.diff(own.mle_rab) < 0 for _, own in table[table.n > table.m].groupby(["scheme", "quantity"])]
    )
    both = np.concatenate([falls, of_mle])
    part.claim(
        "Errors fall as the sample grows.",
        verdict(both.mean() if len(both) else np.nan),
        f"The Bayes MSE falls in {tally(falls)} steps of n, and the MLE's RAB in {tally(of_mle)}.",
    )
    wins, off_wins = table.bayes_mse < table.mle_mse, off.bayes_rab < off.mle_rab
    part.claim(
        "Bayes estimates are more accurate than the MLE.",
        verdict(wins.mean()),
        f"Their MSE is lower in {tally(wins)} cases. All three priors have the truth as their mean.",
    )
    part.claim(
        "The same, with prior means three times the truth.",
        verdict(off_wins.mean()),
        f"Their RAB is lower in {tally(off_wins)} cases, and their MSE in {tally(off.bayes_mse < off.mle_mse)}. "
        f"Credible intervals then cover as little as {off.credible_coverage.min():.0%}.",
    )
    best = table[["bayes_mse", "linex_-2_mse", "linex_2_mse"]].idxmin(axis=1)
    for text, hits in (
        ("σ1 under LINEX with c = -2", (best == "linex_-2_mse")[table.quantity == "sigma_1"]),
        ("σ2 and γ under LINEX with c = 2", (best == "linex_2_mse")[table.quantity != "sigma_1"]),
    ):
        part.claim(
            f"The best estimates of {text}.".replace(" under", " are those under"),
            verdict(hits.mean()),
            f"They have the smallest MSE in {tally(hits)} cases.",
        )
    shrinks = np.concatenate(
        [
            np.diff(own[f"{m}_median_length"]) < 0
            for _, own in table[table.n > table.m].groupby(["scheme", "quantity"])
            for m in ("wald", "credible", "bootstrap")
        ]
    )
    part.claim(
        "Intervals shorten as the sample grows.",
        verdict(shrinks.mean() if len(shrinks) else np.nan),
        f"Their median length falls in {tally(shrinks)} steps of n.",
    )
    shortest = table.credible_length < table[["wald_length", "bootstrap_length"]].min(axis=1)
    covering = table.credible_coverage >= table[["wald_coverage", "bootstrap_coverage"]].max(axis=1)
    part.claim(
        "Credible intervals are the shortest, and cover most often.",
        verdict(min(shortest.mean(), covering.mean())),
        f"They are the shortest in {tally(shortest)} cases, and cover most often in {tally(covering)}, with priors "
        "centred on the truth.",
    )
    shorter = table.bootstrap_median_length < table.wald_median_length
    part.claim(
        "Bootstrap intervals are shorter than Wald intervals.",
        verdict(shorter.mean()),
        f"Their median length is smaller in {tally(shorter)} cases.",
    )
    noise, true_length = np.ptp(np.quantile(repeated.mean, [0.025, 0.975])), np.median(repeated.upper - repeated.lower)
    part.claim(
        "Algorithm 3 gives a credible interval.",
        FAILS if noise < true_length / 2 else HOLDS,
        "It takes quantiles of repeated posterior means, which measures the sampler's noise. On one sample its "
        f"interval for γ is {noise:.3f} long, and the credible interval {true_length:.2f}.",
    )
    matched = np.concatenate([agrees(table, name) for name in ("bayes_mse", "credible_length", "wald_coverage")])
    part.claim(
        "Tables 4 and 5 give these methods' errors, lengths and coverage.",
        verdict(matched.mean()),
        f"{tally(matched)} printed Bayes MSEs, credible lengths and Wald coverages are within Monte Carlo error of "
        "ours.",
    )

    frame = study.to_frame()
    part.say(
        "## Settings",
        "The truth is σ1 = 0.2585, σ2 = 0.9455 and γ = 0.5735, with the step at time 13 and the paper's gamma priors. "
        "Where the paper is silent or we depart from it:",
        "- We maximise its likelihood (3.1). The score (3.4) leaves out what σ1 contributes after the step.\n"
        "- The truth is fixed, as under its tables, and not drawn from the prior as in step 2 of its Algorithm 4.\n"
        "- RAB is the mean of |error| / truth. Credible intervals are equal-tailed quantiles of the draws.\n"
        f"- The number of resamples is not given; we use 399. Up to {frame.resamples_lost.max():.0%} of them have no "
        "estimate, and are left out.\n"
        "- We take 11,000 steps less 1,000, as four chains of the independence sampler, which gives the same posterior "
        "as Metropolis within Gibbs sooner. "
        f"{frame.drop_duplicates('cell').poorly_mixed.sum() / (len(keys) * replicates):.1%} of the posteriors miss the "
        "mark of R-hat 1.01 and 400 effective draws; they are included.\n"
        "- The scan garbled the labels of Table 4's rows. We take them in the order of Table 5.",
        f"## Table 4: {replicates:,} replicates",
    )
    part.table(
        "tables",
        table,
        [
            *KEYS,
            "quantity",
            "with_estimate",
            "mle_mse",
            "mle_rab",
            "bayes_mse",
            "bayes_rab",
            *(f"{name}_mse" for name in LINEX),
        ],
    )
    part.say("## Table 5")
    part.table(
        "",
        table,
        [
            *KEYS,
            "quantity",
            *(f"{m}_{figure}" for figure in ("length", "coverage") for m in ("wald", "credible", "bootstrap")),
        ],
    )
    part.say("## With prior means three times the truth")
    part.table(
        "off_centre",
        off,
        [*KEYS, "quantity", "mle_mse", "bayes_mse", "mle_rab", "bayes_rab", "credible_length", "credible_coverage"],
    )
    drawings: list[common.Draw] = [
        common.against_printed(table, "bayes_mse", "MSE of the Bayes estimate"),
        partial(alt.plot_coverage, study, "gamma"),
    ]
    part.figure("summary", "Our Bayes MSE against the printed one, and the coverage of the intervals for γ.", drawings)


if __name__ == "__main__":
    common.main(
        "mohie_el_din",
        "Mohie El-Din, Abu-Youssef, Ali and Abd El-Raheem (2016)",
        tables,
        light_bulbs.as_set_up,
        light_bulbs.with_an_estimate,
    )
