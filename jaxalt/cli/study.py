from typing import Any

import click

from jaxalt.cli import idle, options, output
from jaxalt.support.names import FORMATS


@click.command("study", short_help="Run a Monte Carlo study.")
@options.plan_file
@click.option("--out", metavar="DIR", help="Keep finished chunks and the results here. The same command then resumes.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
@click.option("--format", "style", type=click.Choice(FORMATS), default="text", show_default=True)
@options.as_json
@click.option("--save-replicates", metavar="FILE.csv", help="Also write every replicate's estimates and intervals.")
@click.option(
    "--figures", metavar="LIST", help="Print one table across the cells, of figures such as bias,mse,coverage."
)
@click.option("--rows", metavar="LIST", help="That table's rows, as in n,quantity.  [default: all but the columns]")
@click.option("--columns", default="method", show_default=True, metavar="LIST", help="That table's columns.")
@click.option("--quantity", "quantities", multiple=True, metavar="NAME", help="Only these, in that table and the plot.")
@click.option("--plot", metavar="FILE.png", help="Also plot the coverage.")
@click.option("--against", metavar="LABEL", help="Plot the MSE and the coverage against this label, such as n.")
@click.option(
    "--chunk-size", type=options.COUNT, metavar="N", help="Replicates in each piece of work. It changes no result."
)
def command(**flags: Any) -> None:
    """Run a Monte Carlo study: bias, MSE and coverage, each with its Monte Carlo error."""
    save_replicates, plot, as_json = flags["save_replicates"], flags["plot"], flags["as_json"]
    output.require_writable([save_replicates, plot], [flags["source"]])
    output.require_image_name(plot)
    if flags["against"] and not plot:
        raise click.UsageError("--against needs --plot.")
    style, tabled = "json" if as_json else flags["style"], flags["figures"] or flags["rows"]
    if tabled and style == "json":
        raise click.UsageError("--figures and --rows make a table, which is not JSON. Choose another --format.")
    if not tabled and idle.was_given("columns"):
        output.tell(idle.no_effect("--columns", "--figures or --rows"))
    if flags["quantities"] and not (tabled or plot):
        output.tell(idle.no_effect("--quantity", "--figures, --rows or --plot"))
    from functools import partial

    import jaxalt
    from jaxalt.studies.results import has_results

    settings = {key: flags[key] for key in ("replicates", "seed", "out", "chunk_size")}
    study = jaxalt.study(
        flags["source"], executor=flags["scheduler"], keep=bool(save_replicates), progress=True, **settings
    )
    lists = {
        key: [each.strip() for each in flags[key].split(",")] for key in ("figures", "rows", "columns") if flags[key]
    }
    text = study.table(**lists, quantities=flags["quantities"] or None, style=style) if tabled else study.format(style)  # type: ignore[arg-type]
    # A document is UTF-8 whatever the console's code page.
    click.echo(text if style == "text" else text.encode(), nl=False)
    for note in study.notes:
        output.tell(note)
    if save_replicates:
        import pandas as pd

        frames = [study.replicates(index) for index in range(len(study.cells))]
        output.write_frames(
            [pd.concat(frames, keys=range(len(frames)), names=["cell"]).reset_index(level=0)], save_replicates
        )
    if plot:
        from jaxalt.report.pages import write_figure

        quantity = (*flags["quantities"], None)[0]
        figures = ["mse", *["coverage"] * bool(study.cells[0]["results"][0]["intervals"])]
        lines = [partial(jaxalt.plot_study, study, each, quantity, against=flags["against"]) for each in figures]
        write_figure(lines if flags["against"] else [partial(jaxalt.plot_coverage, study, quantity)], plot)
    click.get_current_context().exit(0 if any(map(has_results, study.cells)) else 3)
