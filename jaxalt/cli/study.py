import click

from jaxalt.cli import options, output
from jaxalt.support.names import FORMATS


@click.command("study", short_help="Run a Monte Carlo study.")
@options.plan_file
@click.option("--out", metavar="DIR", help="Keep finished chunks and the results here. The same command then resumes.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
@click.option("--format", "style", type=click.Choice(FORMATS), default="text", show_default=True)
@options.as_json
@click.option("--save-replicates", metavar="FILE.csv", help="Also write every replicate's estimates and intervals.")
@click.option("--plot", metavar="FILE.png", help="Also plot the coverage.")
@click.option(
    "--chunk-size", type=options.COUNT, metavar="N", help="Replicates in each piece of work. It changes no result."
)
def command(
    source: str,
    replicates: int | None,
    seed: int | None,
    out: str | None,
    scheduler: str | None,
    style: str,
    as_json: bool,
    save_replicates: str | None,
    plot: str | None,
    chunk_size: int | None,
) -> None:
    """Run a Monte Carlo study: bias, MSE and coverage, each with its Monte Carlo error."""
    output.require_writable([save_replicates, plot], [source])
    output.require_image_name(plot)
    from functools import partial

    import jaxalt

    settings = {"replicates": replicates, "seed": seed, "out": out, "executor": scheduler, "chunk_size": chunk_size}
    study = jaxalt.study(source, keep=bool(save_replicates), progress=True, **settings)  # type: ignore[arg-type]
    text = study.format("json" if as_json else style)
    # A document is UTF-8 whatever the console's code page.
    click.echo(text if style == "text" and not as_json else text.encode(), nl=False)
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

        write_figure([partial(jaxalt.plot_coverage, study)], plot)
