"""How long a whole command takes, as a multiple of importing JAX: python -m benchmarks.first_answers [NAME_PART]

Each command runs with an empty cache, and then again with the cache that it filled.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.workloads import RAMP_PLAN, fleet, print_table

TURNS = int(os.environ.get("TURNS", 3))
EXAMPLES = ("motorettes", "sim_chips", "sim_leds", "epoxy", "light_bulbs")
FLEETS = (2800, 280_000)

_HEAT = "--stress temp_c=arrhenius --use temp_c=130"
_PLAIN = f"fit motorettes.csv --life weibull {_HEAT}"
_MODES = "fit sim_chips.csv --life weibull --modes --stress temp_c=arrhenius --use temp_c=55"
_FADING = "fit sim_leds.csv --path power --vary scale --fails-at 70 --stress temp_c=arrhenius --use temp_c=55"
_STEPS = "fit light_bulbs.csv --profiles light_bulbs.profiles.csv --life weibull --stress voltage=power --use voltage=2"
_REPORT = "--report out.html"


class Command(NamedTuple):
    name: str
    line: str


COMMANDS = (
    Command("`fit`", _PLAIN),
    Command("`fit --report`", f"{_PLAIN} {_REPORT}"),
    Command("`compare`", f"compare motorettes.csv {_HEAT}"),
    Command("`fit --modes`", _MODES),
    Command("`fit --modes --report`", f"{_MODES} {_REPORT}"),
    Command("degradation with one effect", _FADING),
    Command("degradation with `--report`", f"{_FADING} {_REPORT}"),
    Command("a generalised gamma", f"fit motorettes.csv --life generalised-gamma {_HEAT}"),
    Command("step stress", _STEPS),
    Command("`posterior`", f"posterior motorettes.csv --life weibull {_HEAT}"),
    Command("`plan --optimize` of a ramp", "plan ramp.toml --optimize"),
    *(Command(f"`fit --check`, a fleet of {units:,}", f"fit {units}.csv --life weibull --check") for units in FLEETS),
    Command("`jaxalt --help`", "--help"),
)


def seconds_of(arguments: list[str], folder: str, cache: str) -> float:
    environment = os.environ | {"JAXALT_CACHE": os.path.join(folder, cache)}
    # An installed package has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    ended = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    # Status 3 is a verdict, which takes as much work as an estimate.
    if ended.returncode not in (0, 3):
        sys.exit(ended.stderr)
    return time.perf_counter() - start


def write_inputs(folder: str) -> None:
    for example in EXAMPLES:
        seconds_of(["-m", "jaxalt", "example", example], folder, "unused")
    Path(folder, "ramp.toml").write_text(RAMP_PLAN)
    for units in FLEETS:
        fleet(units).to_csv(Path(folder, f"{units}.csv"), index=False)


def rows(commands: list[Command], folder: str) -> Iterator[list[str]]:
    """The machine's speed drifts, so JAX is imported just before and after each turn."""
    for number, command in enumerate(commands):
        cold_seconds, cold_ratios, warm_ratios = [], [], []
        for turn in range(TURNS):
            arguments = ["-m", "jaxalt", *command.line.split()]
            cache = f"cache-{number}-{turn}"
            before = seconds_of(["-c", "import jax"], folder, cache)
            cold = seconds_of(arguments, folder, cache)
            between = seconds_of(["-c", "import jax"], folder, cache)
            warm = seconds_of(arguments, folder, cache)
            after = seconds_of(["-c", "import jax"], folder, cache)
            unit = median([before, between, after])
            cold_seconds.append(cold)
            cold_ratios.append(cold / unit)
            warm_ratios.append(warm / unit)
        figures = (median(cold_seconds), median(cold_ratios), median(warm_ratios))
        yield [command.name, *(f"{figure:.1f}" for figure in figures)]


def main() -> None:
    wanted = sys.argv[1:] or [""]
    commands = [command for command in COMMANDS if any(part in command.name for part in wanted)]
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(folder)
        header = ["command", "seconds, empty cache", "times `import jax`", "the same, warm cache"]
        print_table(header, rows(commands, folder))


if __name__ == "__main__":
    main()
