from typing import Any

import click

from jaxalt.cli import options, output
from jaxalt.cli.help import Sectioned
from jaxalt.cli.idle import idle_flags
from jaxalt.support.names import LIFE_NAMES

# The gamma takes longest to compile, so it starts first.
_USUAL_LIVES = ("gamma", "weibull", "lognormal", "loglogistic", "frechet", "exponential")


@click.command("compare", cls=Sectioned, short_help="Rank distributions and relations by AICc.")
@click.option(
    "--life",
    "lives",
    multiple=True,
    metavar="NAME",
    help=f"{options.LIFE_HELP} Or all.  [default: {', '.join(_USUAL_LIVES)}]",
)
@options.stress
@options.terms
@options.parts
@options.path
@options.use
@options.interval
@options.as_json
@options.reading
def command(**flags: Any) -> None:
    """Rank distributions and relations by AICc, with each one's life at use.

    Several relations for one column are alternatives. Every combination is fitted. So are several of --path,
    --transform and --process, parted by commas, where "none" is a choice too.

    \b
    jaxalt compare motorettes.csv --stress temp_c=arrhenius,eyring --use temp_c=130
    """
    import jaxalt
    from jaxalt.cli import inputs
    from jaxalt.fitting.summary.results import with_warnings
    from jaxalt.model.catalogue import life_named
    from jaxalt.model.model import stress_columns

    data = inputs.data_from(flags)
    names = [name for entry in flags["lives"] for name in entry.split(",")] or _USUAL_LIVES
    lives = dict.fromkeys(map(life_named, LIFE_NAMES if "all" in names else names))
    choices: dict[str, dict[Any, None]] = {}
    for column, specs in flags["stress"]:
        choices.setdefault(column, {}).update(
            dict.fromkeys(inputs.relation_from(data, column, spec) for spec in specs.split(","))
        )
    if flags["path"] and flags["lives"]:
        raise click.UsageError("Give --life for life times, or --path for readings, but not both.")
    named = bool(flags["lives"]) and "all" not in names
    models, left_out = inputs.candidates_from(flags, data, lives, choices.values(), named)
    quantities = inputs.quantities_from(
        flags, data, inputs.uses_from(flags, data, stress_columns(models[0])), models[0]
    )
    ranking = jaxalt.compare(
        models, data, quantities, **{key: flags[key] for key in ("method", "level", "side", "resamples", "seed")}
    )
    output.show_summary(with_warnings(ranking, idle_flags(flags)), flags["as_json"], [*left_out, *data.notes])
    click.get_current_context().exit(3 if ranking.to_dict()["models"][0]["log_likelihood"] is None else 0)
