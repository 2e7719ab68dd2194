"""The light bulbs of Zhu (2010), as Mohie El-Din et al. (2016) analyse them, and under a model that has an estimate."""

from functools import partial

import pandas as pd

import jaxalt as alt
from experiments.common import FAILS, HOLDS, OPEN, Part, fit_rows, interval_rows, posterior_rows

MODEL, USE = alt.NamedModel("mohie-el-din"), {"voltage": 2.0}
PRINTED = {"sigma_1": 0.00152, "sigma_2": 0.00472, "gamma": 5.0125}
STEP = alt.Profile([0, 96, 96], {"voltage": [2.25, 2.25, 2.44]})
AT_USE = [alt.Quantile(0.1, USE), alt.MeanLife(USE), alt.Reliability(100, USE), alt.Hazard(100, USE)]


def removed_early() -> alt.Data:
    """The paper's text removes the 11 survivors at failure 35. Its table has them at 140 hours."""
    rows = alt.example("light_bulbs").to_frame()[["time", "status", "count"]]
    return alt.read(rows.assign(time=rows.time.where(rows.status == "failed", 97.71)), STEP)


def as_set_up(part: Part) -> None:
    data = alt.example("light_bulbs")
    free, early = alt.fit(MODEL, data), alt.fit(MODEL, removed_early())
    fits = {"the printed estimate": alt.fit(MODEL, data, fixed=PRINTED)}
    fits |= {
        f"the best at γ = {gamma:g}": alt.fit(MODEL, data, fixed={"gamma": gamma})
        for gamma in (1, PRINTED["gamma"], 100, 1e6)
    }
    heights = [fit.log_likelihood for fit in fits.values()]
    part.claim(
        "The light bulbs' MLE is γ = 5.0125, σ1 = 0.00152, σ2 = 0.00472.",
        HOLDS if free.has_estimate and heights[0] > free.log_likelihood - 0.01 else FAILS,
        f"The verdict is `{free.status}`, and `{early.status}` with the survivors removed at failure 35. The "
        f"log-likelihood rises with γ towards {heights[-1]:.4f}. The printed point has {heights[0]:.2f}, and the best "
        f"at its γ has {heights[2]:.2f}.",
    )
    part.say(
        "## The light bulbs, as the paper sets them up",
        "Times are in hours. The 11 survivors leave at 140 hours, as in its Table 1. The use voltage is 2.",
    )
    rows = [
        {
            "point": name,
            **fit.parameters,
            "log-likelihood": f"{fit.log_likelihood:.4f}",
            "mean life at use": fit.estimate(AT_USE[1]),
        }
        for name, fit in fits.items()
    ]
    part.table("bulbs_points", pd.DataFrame(rows))
    if part.quick:
        return
    held = fits[f"the best at γ = {PRINTED['gamma']:g}"]
    part.say("With γ held at the printed value there is an estimate. These intervals leave out all doubt about γ.")
    part.table("bulbs_intervals", interval_rows(held, AT_USE, ["wald", "bootstrap"]).query("quantity != 'gamma'"))
    tests = fit_rows(held, 999)
    part.claim(
        "The distribution fits the light bulbs at both voltages.",
        HOLDS if tests["modified K-S p"].min() > 0.05 else FAILS if tests["modified K-S p"].min() < 0.01 else OPEN,
        "With γ held at 5.0125, the modified distances are "
        f"{', '.join(f'{each:.3f}' for each in tests['modified K-S'][1:])} (printed: 0.164, 0.665), with p-values "
        f"{', '.join(f'{each:.2f}' for each in tests['modified K-S p'][1:])} (printed: 0.30, 0.94).",
    )
    part.say("Goodness of fit with that γ, from 999 refitted resamples:")
    part.table("bulbs_fit", tests)
    vague = dict.fromkeys(MODEL.parameter_names, "log-uniform()")
    improper = alt.posterior(MODEL, data, vague)
    part.claim(
        "The non-informative priors give Bayes estimates for the light bulbs.",
        FAILS if improper.status == "improper" else HOLDS,
        improper.message.partition(" Give")[0],
    )
    cut = {
        top: alt.posterior(MODEL, data, vague | {"gamma": f"log-uniform(0.1, {top})"}, sampler="gibbs", draws=10_000)
        for top in (10, 100, 1000)
    }
    part.say(
        "With the prior of γ cut off above, its posterior follows the cut, while life at use hardly moves. The paper "
        "prints a mean of 3.9985 for γ. The sampler is Metropolis within Gibbs."
    )
    tables = {top: posterior_rows(each, AT_USE[:2]) for top, each in cut.items()}
    for c in (-2, 0.001, 2):
        for top, table in tables.items():
            table[f"linex {c}"] = [
                cut[top].estimate(name, "linex", c=c) if name in PRINTED else None for name in table.quantity
            ]
    part.table("bulbs_posteriors", pd.concat(tables, names=["γ below"]).reset_index(level=0))
    part.figure(
        "bulbs_posterior",
        "The posterior with γ below 100.",
        [partial(alt.plot_density, cut[100], name) for name in PRINTED],
        3,
    )


def with_an_estimate(part: Part) -> None:
    data, model = alt.example("light_bulbs"), alt.Model(alt.Weibull(), [alt.Power("voltage")])
    fit = alt.fit(model, data)
    part.say(
        "## The light bulbs, under a model that has an estimate",
        "The Weibull distribution has as many parameters, a finite maximum, and a higher log-likelihood: "
        f"{fit.log_likelihood:.4f}. With only two voltages the power relation cannot be checked, and life at 2 V rests "
        "on it.",
    )
    part.table("bulbs_weibull", interval_rows(fit, AT_USE, ["wald"] if part.quick else ["profile", "calibrated"]))
    if part.quick:
        part.figure("bulbs", "The Weibull fit.", [partial(alt.plot_probability, fit)])
        return
    tests = fit_rows(fit, 999)
    part.say(
        f"Its fit is not beyond doubt: the overall Anderson-Darling p-value is {tests['A-D p'][0]:.3f}. No bulb failed "
        "in the first 12 hours, and 13 did in the next 17."
    )
    part.table("bulbs_weibull_fit", tests)
    posterior = alt.posterior(model, data)
    part.say("Its posterior, under the default weak priors:")
    part.table("bulbs_weibull_posterior", posterior_rows(posterior, AT_USE))
    drawings = [
        *(partial(plot, fit, USE) for plot in (alt.plot_probability, alt.plot_reliability)),
        partial(alt.plot_stress, fit),
    ]
    part.figure(
        "bulbs",
        "The Weibull model: its fit, reliability at 2 V, the test, and the posterior of B10 life.",
        [*drawings, partial(alt.plot_density, posterior, AT_USE[0])],
    )
