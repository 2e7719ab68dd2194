"""The epoxy insulation of Stone (1978), as Mahto, Tripathi and Wu (2021) analyse it, and as it was tested."""

from functools import partial

import pandas as pd

import jaxalt as alt
from experiments.common import FAILS, HOLDS, Part, fit_rows, interval_rows, posterior_rows

MODEL, USE = alt.NamedModel("mahto"), {"voltage": 50.0}
PRINTED = {"a": 0.2726, "b": 0.1689, "alpha": 0.2759}
AT_USE = [alt.Quantile(0.1, USE), alt.MeanLife(USE), alt.Reliability(1, USE), alt.Hazard(1, USE)]


def in_days() -> pd.DataFrame:
    rows = alt.example("epoxy").to_frame()
    return rows.assign(time=rows.time / 1440).rename(columns={"time": "time (days)"})


def as_ramps() -> alt.Data:
    rows = in_days()
    profiles = {f"{rate:g}": alt.Profile([0, 10], {"voltage": [0, 10 * rate]}) for rate in rows.voltage.unique()}
    return alt.read(rows.rename(columns={"voltage": "group"}), profiles)


def as_set_up(part: Part) -> None:
    data = as_ramps()
    fits = {
        "the printed estimate": alt.fit(MODEL, data, fixed=PRINTED),
        "the maximum": alt.fit(MODEL, data),
        "the maximum with b ≥ 0": alt.fit(MODEL, data, bounds={"b": (0, None)}),
    }
    heights = [fit.log_likelihood for fit in fits.values()]
    part.claim(
        "The epoxy data's MLE is (0.2726, 0.1689, 0.2759).",
        HOLDS if heights[0] > heights[2] - 0.01 else FAILS,
        f"Its log-likelihood is {heights[0]:.2f}. The maximum is {heights[1]:.2f}, at a negative b; with b ≥ 0 it is "
        f"{heights[2]:.2f}, on the bound.",
    )
    part.say(
        "## The epoxy data, as the paper sets them up",
        "Times are in days, and the three voltages are read as ramp rates. The use voltage is 50.",
    )
    scales = {name: 1 / (fit.parameters["a"] * 50 ** fit.parameters["b"]) for name, fit in fits.items()}
    rows = [
        {"point": name, **fit.parameters, "log-likelihood": f"{fit.log_likelihood:.2f}", "scale at use": scales[name]}
        for name, fit in fits.items()
    ]
    part.table("epoxy_ramp_points", pd.DataFrame(rows))
    part.say(
        "Plain Wald intervals at the maximum. The paper prints (0.2106, 0.3345), (0.1307, 0.2071) and (0.1984, 0.3536)."
    )
    part.table("epoxy_ramp_intervals", interval_rows(fits["the maximum"], AT_USE, ["wald"], scale="plain"))
    if part.quick:
        return
    vague = dict.fromkeys(MODEL.parameter_names, "log-uniform()")
    improper = alt.posterior(MODEL, data, vague)
    part.claim(
        "The non-informative priors give Bayes estimates for the epoxy data.",
        FAILS if improper.status == "improper" else HOLDS,
        improper.message.partition(" Give")[0],
    )
    cut = {low: alt.posterior(MODEL, data, vague | {"b": f"log-uniform({low}, 10)"}) for low in (0.0001, 0.01, 0.1)}
    part.say(
        "With the prior of b cut off below, the posterior follows the cut. The paper prints means of 0.3513, 0.1515 "
        "and 0.3148. A thin tail reaches to large b, where the mean life is huge. The chains seldom go there, so the "
        "means move with the seed, most of all at the highest cut. The medians are steady."
    )
    part.table(
        "epoxy_ramp_posteriors",
        pd.concat({low: posterior_rows(each, AT_USE[:2]) for low, each in cut.items()}, names=["b above"]).reset_index(
            level=0
        ),
    )
    part.say("Goodness of fit of the ramp model at its maximum, from 999 refitted resamples:")
    part.table("epoxy_ramp_fit", fit_rows(fits["the maximum"], 999))
    drawings = [partial(alt.plot_density, cut[0.01], name) for name in MODEL.parameter_names]
    part.figure("epoxy_ramp", "The posterior with b above 0.01. That of b piles up at the cut.", drawings, 3)


def as_tested(part: Part) -> None:
    rows, resamples = in_days(), 99 if part.quick else 999
    data = alt.read(rows)
    fit = alt.fit(MODEL, data)
    part.say(
        "## The epoxy data, as they were tested",
        f"The voltages were constant. That model has a log-likelihood of {fit.log_likelihood:.2f}, and an exponent of "
        f"{fit.parameters['b']:.2f}, which is usual for insulation. Times are in days.",
    )
    part.table("epoxy_intervals", interval_rows(fit, AT_USE, ["wald"] if part.quick else ["profile", "calibrated"]))
    if part.quick:
        part.figure("epoxy", "The constant-voltage fit.", [partial(alt.plot_probability, fit)])
        return
    alone = {voltage: alt.fit(alt.Model(alt.BurrX()), alt.read(own)) for voltage, own in rows.groupby("voltage")}
    separate = pd.concat(
        fit_rows(each, resamples).assign(level=f"{voltage:g} kV, fitted alone") for voltage, each in alone.items()
    )
    part.claim(
        "Burr X fits the epoxy data at each voltage.",
        HOLDS if separate["K-S p"].min() > 0.05 else FAILS,
        f"Our distances are {', '.join(f'{each:.3f}' for each in separate['K-S'])} (printed: 0.217, 0.204, 0.122). "
        "With the parameters refitted in each resample, their p-values are "
        f"{', '.join(f'{each:.3f}' for each in separate['K-S p'])} (printed: 0.26, 0.25, 0.96).",
    )
    part.say(
        "Goodness of fit, from 999 refitted resamples. A p-value from the usual tables is too high when the parameters "
        "were estimated."
    )
    part.table("epoxy_fit", pd.concat([fit_rows(fit, resamples), separate]))
    lives = (alt.BurrX(), alt.Weibull(), alt.Lognormal(), alt.Loglogistic(), alt.Frechet())
    models = [alt.Model(life, [alt.Power("voltage")]) for life in lives]
    ranked = alt.compare(models, data, AT_USE[:1]).to_dict()["models"]
    behind = next(each["delta_aicc"] for each in ranked if each["life"] == "burr-x")
    part.say(
        f"Burr X is {behind:.0f} behind the best of these distributions in AICc, so an analysis should prefer one from "
        "the top. Each is shown with B10 life at 50 kV and its profile interval."
    )
    shown = [
        {"life": each["life"], "AICc": each["aicc"]}
        | {key: each["predictions"][0][key] for key in ("estimate", "lower", "upper")}
        for each in ranked
    ]
    part.table("epoxy_models", pd.DataFrame(shown))
    posterior = alt.posterior(MODEL, data)
    part.say("The posterior of the Burr X model, under the default weak priors:")
    part.table("epoxy_posterior", posterior_rows(posterior, AT_USE).query("quantity != 'a'"))
    drawings = [partial(plot, fit, USE) for plot in (alt.plot_probability, alt.plot_reliability)]
    drawings += [partial(alt.plot_density, posterior, each) for each in ("b", AT_USE[0])]
    part.figure(
        "epoxy", "The constant-voltage Burr X model: its fit, its reliability at 50 kV, and its posterior.", drawings
    )
