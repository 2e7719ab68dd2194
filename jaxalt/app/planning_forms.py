"""The two forms for a test that has not been run. They start with an example, which the user overwrites."""

from collections.abc import Mapping

from jaxalt.app.controls import Control, control_for
from jaxalt.app.settings import Settings, offered
from jaxalt.options.planning import TEMPERATURE, DemonstrationValues, PlanValues

_GUESS = {"life": "weibull", "shape": "2", "stress": TEMPERATURE, "effect": "0.7", "use": "55"}
_DEMONSTRATION = {"test": "125", "reliability": "0.99", "time": "87600", "level": "0.9", "test_time": "2000"}
_PLAN = {"levels": "85 105 125", "units": "60", "duration": "2000", "failing": "0.9", "quantile": "0.1"}


def _controls(record: type, example: Mapping[str, str]) -> list[Control]:
    settings = Settings(offered(record))
    settings.take(example.items())
    return [control_for(declared, settings) for declared in settings.options.values()]


def demonstration_controls() -> list[Control]:
    return _controls(DemonstrationValues, _GUESS | _DEMONSTRATION)


def plan_controls() -> list[Control]:
    return _controls(PlanValues, _GUESS | _PLAN)
