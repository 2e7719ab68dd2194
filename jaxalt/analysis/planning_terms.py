"""From planning values in an engineer's terms to a demonstration's options, or to a plan file."""

import tomli_w

from jaxalt.options.parsing import Typed
from jaxalt.options.planning import LOAD, TEMPERATURE, DemonstrationValues, PlanValues
from jaxalt.support.errors import InputError

_COLUMNS = {TEMPERATURE: "temp_c", LOAD: "load"}
_RELATIONS = {TEMPERATURE: "arrhenius", LOAD: "power"}
_SHAPES = {"weibull": "shape", "lognormal": "sigma"}


def demonstration_options(values: DemonstrationValues) -> Typed:
    """Those of a `DemonstrateRequest`."""
    if (values.test_time is None) == (values.units is None):
        raise InputError("Give either the length of the test or the units on test, and leave the other empty.")
    guess = values.guess
    column = _COLUMNS[guess.stress]
    numbers = {
        name: getattr(values, name) for name in ("time", "reliability", "level", "failures", "test_time", "units")
    }
    return {
        "life": [guess.life],
        "stress": [f"{column}={_RELATIONS[guess.stress]}"],
        "fix": [f"{_SHAPES[guess.life]}={guess.shape:.15g}", f"{column}={guess.effect:.15g}"],
        "use": [f"{column}={guess.use:.15g}"],
        "test": [f"{column}={values.test:.15g}"],
        **{name: [f"{number:.15g}"] for name, number in numbers.items() if number},
    }


def plan_text(values: PlanValues) -> str:
    guess = values.guess
    column = _COLUMNS[guess.stress]
    levels = sorted(values.levels)
    if len(set(levels)) < 2:
        raise InputError("The effect of a stress shows only between levels. Give at least two test stresses.")
    if values.units < len(levels):
        raise InputError(f"{len(levels)} test stresses need at least {len(levels)} units. Give more units.")
    # The mildest levels have the fewest failures, so they get the units that are left over.
    each, left_over = divmod(values.units, len(levels))
    censoring = {"scheme": "type-1", "time": values.duration}
    groups = [
        {"n": each + int(index < left_over), "stress": {column: level}, "censoring": censoring}
        for index, level in enumerate(levels)
    ]
    document = {
        "life": guess.life,
        "quantiles": [values.quantile],
        "stress": {column: _RELATIONS[guess.stress]},
        "truth": {_SHAPES[guess.life]: guess.shape, column: guess.effect},
        "expect": [{"failed": values.failing, "by": values.duration, "at": {column: levels[-1]}}],
        "use": {column: guess.use},
        "groups": groups,
        "optimize": {"compromise": values.compromise},
    }
    return tomli_w.dumps(document)
