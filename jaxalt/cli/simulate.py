from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxalt.cli import options, output
from jaxalt.support.display import counted


@click.command("simulate", short_help="Write the data of simulated tests.")
@options.plan_file
@click.option(
    "--out", required=True, metavar="FILE.csv", help="Where the data go. Profiles go beside it, in FILE.profiles.csv."
)
@click.option("--cell", type=options.COUNT, metavar="N", help="Which cell of a grid, counted from 1.")
def command(source: str, replicates: int | None, seed: int | None, out: str, cell: int | None) -> None:
    """Write the data of simulated tests, as a study of the same file draws them."""
    beside = str(Path(out).with_name(f"{Path(out).stem}.profiles.csv")) if Path(out).name else out
    output.require_writable([out], [source])
    import numpy as np

    import jaxalt
    from jaxalt.data.profile_tables import profiles_frame
    from jaxalt.simulation.plans import plan_conditions
    from jaxalt.studies.cells import scenario_of
    from jaxalt.studies.chunks import cell_data
    from jaxalt.support import limits
    from jaxalt.support.errors import require_count

    file = jaxalt.read_plan_file(source)
    chosen = scenario_of(
        file.only_cell() if cell is None else file.cells[require_count("--cell", cell, most=len(file.cells)) - 1]
    )
    count = require_count("replicates", replicates or file.replicates or 1, most=limits.REPLICATES)
    seed, size = file.seed if seed is None else seed, max((1 << 19) // len(chosen.protocol.slots), 1)

    def frames() -> Iterator[Any]:
        for start in range(0, count, size):
            frame = cell_data(chosen, seed, np.arange(start, min(start + size, count))).to_frame()
            yield frame.assign(replicate=frame["replicate"] + start)

    output.write_frames(frames(), out)
    output.tell(f"Wrote {counted(count, 'test')} of {counted(chosen.plan.units, 'unit')} to {out}, with seed {seed}.")
    if any(group.change for group in chosen.plan.groups):
        output.tell("Each test's stress changed at its own time, which is in the column change_time.")
    elif profiles := plan_conditions(chosen.plan, np.zeros(1, int)).profiles:
        output.write_frames([profiles_frame(profiles)], beside)
        output.tell(f"Wrote their stress profiles to {beside}.")
