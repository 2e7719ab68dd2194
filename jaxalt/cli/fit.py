from contextlib import ExitStack
from typing import Any

import click

from jaxalt.cli import options, output
from jaxalt.cli.help import Sectioned
from jaxalt.support.names import ESTIMATORS, INFORMATIONS, SCALES, SOLVERS


@click.command("fit", cls=Sectioned, short_help="Fit a model, and give life at use with its bounds.")
@options.model
@options.path
@options.use
@options.interval
@click.option(
    "--scale",
    type=click.Choice(SCALES),
    default="linked",
    show_default=True,
    help="For wald and bootstrap-t: log or logit, or plain.",
)
@click.option("--information", type=click.Choice(INFORMATIONS), default="observed", show_default=True, help="For wald.")
@click.option(
    "--plan", metavar="PLAN.toml", help="The plan that resamples follow, in place of the one read from the data."
)
@click.option(
    "--estimator",
    default="mle",
    metavar="NAME",
    help=f"{', '.join(ESTIMATORS)}=ALPHA. Others than mle have wald and bootstrap intervals.",
)
@click.option(
    "--solver", type=click.Choice(SOLVERS), default="newton", show_default=True, help="lbfgs starts with optax."
)
@click.option("--check", is_flag=True, help="Also test the common shape, the relation and the goodness of fit.")
@click.option("--save", metavar="FILE.json", help="Save the fit, for jaxalt.load.")
@options.report
@options.as_json
@options.reading
def command(**flags: Any) -> None:
    """Fit a model by maximum likelihood, and give life at use with its bounds.

    \b
    jaxalt fit motorettes.csv --life weibull --stress temp_c=arrhenius --use temp_c=130
    """
    options.require_one_model(flags)
    inputs_used = (flags[key] for key in ("source", "profiles", "use_profile", "plan"))
    output.require_writable([flags["report"], flags["save"]], inputs_used)
    import jaxalt
    from jaxalt.cli import inputs
    from jaxalt.engine.execution.runtime import meanwhile

    data, model, uses = inputs.problem_from(flags)
    quantities = inputs.quantities_from(flags, data, uses, model)
    plan = jaxalt.read_plan_file(flags["plan"]).only_cell().plan if flags["plan"] else None
    fixed, bounds = (inputs.by_parameter(model, data, flags[key]) for key in ("fixed", "bounds"))
    with ExitStack() as threads:
        if flags["method"] in ("profile", "calibrated") and flags["estimator"] == "mle":
            threads.enter_context(meanwhile(lambda: inputs.prepare_profiles(model, data, quantities)))
        fit = jaxalt.fit(model, data, fixed=fixed, bounds=bounds, solver=flags["solver"], estimator=flags["estimator"])
        checks = None
        if fit.has_estimate and (flags["check"] or flags["report"]):
            resampling = {"resamples": flags["resamples"], "seed": flags["seed"], "plan": plan}
            checks = threads.enter_context(meanwhile(lambda: jaxalt.check(fit, **resampling)))
        settings = {key: flags[key] for key in ("method", "level", "side", "scale", "information", "resamples", "seed")}
        summary = fit.summary(quantities, plan=plan, **settings)
        if flags["save"]:
            fit.save(flags["save"])
        output.finish(fit, summary, quantities, flags, checks)
    click.get_current_context().exit(0 if fit.has_estimate or flags["method"] == "exact" else 3)
