"""Each command that runs a request. Its docstring is its help, and it imports JAX only once it has work."""

from dataclasses import replace

import click

from jaxalt.cli.flags import RequestCommand
from jaxalt.cli.output import NO_ANSWER, Console, tell
from jaxalt.options.requests import (
    CompareRequest,
    DemonstrateRequest,
    FitRequest,
    PlanRequest,
    PosteriorRequest,
    SimulateRequest,
    StudyRequest,
)


def _fit(request: FitRequest, as_json: bool) -> None:
    """Fit a model by maximum likelihood, and give life at use with its bounds.

    \b
    jaxalt fit motorettes.csv --life weibull --stress temp_c=arrhenius --use temp_c=130
    """
    from jaxalt.analysis.fit import run_fit

    console = Console(as_json)
    console.finish(run_fit(request, console), request.report)


def _posterior(request: PosteriorRequest, as_json: bool) -> None:
    """Sample the posterior, and give life at use with its credible interval.

    \b
    jaxalt posterior motorettes.csv --life weibull --stress temp_c=arrhenius \\
        --prior "temp_c=normal(0.7, 0.2)" --use temp_c=130
    """
    from jaxalt.analysis.posterior import run_posterior

    console = Console(as_json)
    console.finish(run_posterior(request, console), request.report)


def _compare(request: CompareRequest, as_json: bool) -> None:
    """Rank distributions and relations by AICc, with each one's life at use.

    Several relations for one column are alternatives. Every combination is fitted. So are several of --path,
    --transform and --process, parted by commas, where "none" is a choice too.

    \b
    jaxalt compare motorettes.csv --stress temp_c=arrhenius,eyring --use temp_c=130
    """
    from jaxalt.analysis.compare import run_compare

    Console(as_json).finish(run_compare(request))


def _simulate(request: SimulateRequest) -> None:
    """Write the data of simulated tests, as a study of the same file draws them."""
    from jaxalt.analysis.simulate import run_simulate

    run_simulate(request, Console(as_json=False))


def _study(request: StudyRequest, as_json: bool) -> None:
    """Run a Monte Carlo study: bias, MSE and coverage, each with its Monte Carlo error."""
    if as_json:
        request = replace(request, format="json")
    from jaxalt.analysis.idle import idle_study_options
    from jaxalt.analysis.study import run_study, study_text, write_study_files
    from jaxalt.studies.results import has_results

    result = run_study(request, show_progress=True)
    text = study_text(result, request)
    # A document is UTF-8 whatever the console's code page.
    click.echo(text if request.format == "text" else text.encode(), nl=False)
    for note in (*result.notes, *idle_study_options(request)):
        tell(note)
    write_study_files(result, request)
    if not any(map(has_results, result.cells)):
        click.get_current_context().exit(NO_ANSWER)


def _plan(request: PlanRequest, as_json: bool) -> None:
    """Evaluate, size or optimise a test plan, and check it by simulation.

    A file with a grid gives a table that compares its plans.
    """
    from jaxalt.analysis.plan import run_plan

    Console(as_json).show(run_plan(request))


def _demonstrate(request: DemonstrateRequest, as_json: bool) -> None:
    """Find the units or the test time that demonstrate a reliability, and the chance that a better product passes.

    \b
    jaxalt demonstrate --life weibull --fix shape=1.5 --stress temp_c=arrhenius --fix temp_c=0.7 \\
        --use temp_c=55 --test temp_c=125 --time 87600 --reliability 0.99 --level 0.6 --test-time 1000
    """
    from jaxalt.analysis.demonstrate import run_demonstrate

    console = Console(as_json)
    console.show(run_demonstrate(request, console))


COMMANDS = (
    RequestCommand("fit", FitRequest, _fit, "Fit a model, and give life at use with its bounds.", has_sections=True),
    RequestCommand(
        "posterior",
        PosteriorRequest,
        _posterior,
        "Sample the posterior, under your priors or weak ones.",
        has_sections=True,
    ),
    RequestCommand("compare", CompareRequest, _compare, "Rank distributions and relations by AICc.", has_sections=True),
    RequestCommand("simulate", SimulateRequest, _simulate, "Write the data of simulated tests.", prints_json=False),
    RequestCommand("study", StudyRequest, _study, "Run a Monte Carlo study."),
    RequestCommand("plan", PlanRequest, _plan, "Evaluate, size or optimise a test plan."),
    RequestCommand("demonstrate", DemonstrateRequest, _demonstrate, "Size a test that demonstrates a reliability."),
)
