from typing import Any

import click

from jaxalt.cli import options, output
from jaxalt.cli.help import Sectioned
from jaxalt.support.names import SAMPLERS

_PRIOR_HELP = (
    "A prior on a parameter, or on a quantity at use such as B10: normal(mean, sd), lognormal(mu, sigma), "
    "gamma(shape=, rate= or scale=), uniform(a, b), log-uniform(a, b) or flat."
)


@click.command("posterior", cls=Sectioned, short_help="Sample the posterior, under your priors or weak ones.")
@options.model
@options.path
@options.pairs("--prior", "priors", "NAME=PRIOR", _PRIOR_HELP)
@options.use
@click.option("--sampler", type=click.Choice(SAMPLERS), default="nuts", show_default=True)
@click.option("--chains", type=options.COUNT, default=4, show_default=True, metavar="N")
@click.option("--draws", type=options.COUNT, default=2000, show_default=True, metavar="N", help="For each chain.")
@click.option("--warmup", type=options.COUNT, default=1000, show_default=True, metavar="N", help="For each chain.")
@click.option("--units", type=options.COUNT, metavar="N", help="Forecast the failures among N units by each --time.")
@click.option("--save-draws", metavar="FILE.csv", help="Also write every draw.")
@options.report
@options.as_json
@options.reading
def command(**flags: Any) -> None:
    """Sample the posterior, and give life at use with its credible interval.

    \b
    jaxalt posterior motorettes.csv --life weibull --stress temp_c=arrhenius \\
        --prior "temp_c=normal(0.7, 0.2)" --use temp_c=130
    """
    options.require_one_model(flags)
    if flags["units"] and not flags["times"]:
        raise click.UsageError("--units needs --time.")
    output.require_writable(
        [flags["report"], flags["save_draws"]], (flags[key] for key in ("source", "profiles", "use_profile"))
    )
    import jaxalt
    from jaxalt.bayes.posteriors import forecast_summary
    from jaxalt.cli import inputs
    from jaxalt.fitting.summary.results import joined_summaries
    from jaxalt.quantities.by_name import priors_named, quantity_named

    data, model, uses = inputs.problem_from(flags)
    quantities = inputs.quantities_from(flags, data, uses, model)
    if uses[1:] and (
        flags["units"] or any(not isinstance(quantity_named(name, None), str) for name in flags["priors"])
    ):
        raise click.UsageError("--units and a prior on a quantity at use need one use stress. Give one value for each.")
    use = uses[0] if uses else None
    fixed, bounds, priors = (inputs.by_parameter(model, data, flags[key]) for key in ("fixed", "bounds", "priors"))
    settings = {key: flags[key] for key in ("sampler", "chains", "draws", "warmup", "seed")}
    posterior = jaxalt.posterior(model, data, priors_named(priors, use), fixed=fixed, bounds=bounds, **settings)
    if flags["save_draws"] and posterior.has_estimate:
        output.write_frames([posterior.to_frame(quantities)], flags["save_draws"])
    summary = posterior.summary(quantities, level=flags["level"], side=flags["side"])
    if flags["units"] and posterior.has_estimate:
        reliabilities = [each for each in quantities if isinstance(each, jaxalt.Reliability)]
        forecast = forecast_summary(posterior, flags["units"], reliabilities, flags["level"], flags["side"])
        summary = joined_summaries(summary, "forecast", forecast)
    output.finish(posterior, summary, quantities, flags)
    click.get_current_context().exit(0 if posterior.status == "converged" else 3)
