from functools import partial
from typing import Any

import click

from jaxalt.cli import options, output


@click.command("demonstrate", short_help="Size a test that demonstrates a reliability.")
@options.one_population
@options.pairs("--use", "use", "COLUMN=VALUE", "The use stress.", options.number_or_name)
@options.use_profile
@options.pairs("--test", "test", "COLUMN=VALUE", "The stress of the test.", options.number_or_name)
@click.option("--test-profile", metavar="FILE", help="A table of knots, for a test stress that varies.")
@click.option("--time", type=options.POSITIVE, required=True, metavar="T", help="The time at use.")
@click.option("--reliability", type=options.SHARE, required=True, metavar="R", help="The reliability to show by then.")
@click.option("--level", type=options.SHARE, default=0.95, show_default=True, help="The confidence.")
@click.option("--failures", type=click.IntRange(min=0), default=0, show_default=True, help="The most that may fail.")
@click.option("--test-time", type=options.POSITIVE, metavar="H", help="Find the units for a test this long.")
@click.option("--units", type=options.COUNT, metavar="N", help="Find the test time for so many units.")
@click.option("--plot", metavar="FILE.png", help="Also plot the chance of passing.")
@options.as_json
def command(**flags: Any) -> None:
    """Find the units or the test time that demonstrate a reliability, and the chance that a better product passes.

    \b
    jaxalt demonstrate --life weibull --fix shape=1.5 --stress temp_c=arrhenius --fix temp_c=0.7 \\
        --use temp_c=55 --test temp_c=125 --time 87600 --reliability 0.99 --level 0.6 --test-time 1000
    """
    options.require_one_model(flags)
    output.require_writable([flags["plot"]], [flags["use_profile"], flags["test_profile"]])
    output.require_image_name(flags["plot"])
    import jaxalt
    from jaxalt.cli import inputs

    model, use, test = inputs.demonstration_from(flags)
    settings = {key: flags[key] for key in ("time", "reliability", "level", "failures", "test_time", "units")}
    result = jaxalt.demonstrate(model, flags["fixed"], use=use, test=test, **settings)
    if flags["plot"]:
        from jaxalt.report.pages import write_figure

        write_figure([partial(jaxalt.plot_demonstration, result)], flags["plot"])
    output.show_summary(result, flags["as_json"])
