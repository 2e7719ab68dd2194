"""Planning values in an engineer's terms, for a test of one stress. A plan file can say more."""

from dataclasses import dataclass

from jaxalt.options.declaring import POSITIVE, SHARE, File, Number, Several, Switch, Text, Whole, option, part

TEMPERATURE = "temperature"
LOAD = "load"


@dataclass(frozen=True, kw_only=True)
class LifeGuess:
    life: str = option(Text(("weibull", "lognormal")), "How lives are spread.", required=True, label="Distribution")
    shape: float = option(
        POSITIVE, "The Weibull shape, which is 1 for a constant failure rate; or the lognormal sigma.", required=True
    )
    stress: str = option(
        Text((TEMPERATURE, LOAD)),
        "A temperature in °C follows Arrhenius. A load, such as a voltage, follows an inverse power law.",
        required=True,
        label="Kind of stress",
    )
    effect: float = option(
        POSITIVE, "In eV for a temperature. For a load, the power.", required=True, label="Activation energy, or power"
    )
    use: float = option(Number(), "In normal use.", required=True, label="Use stress")


@dataclass(frozen=True, kw_only=True)
class DemonstrationValues:
    guess: LifeGuess = part(LifeGuess)
    test: float = option(Number(), "In the unit of the use stress.", required=True, label="Test stress")
    reliability: float = option(SHARE, "The share that must survive.", required=True, label="Reliability to show")
    time: float = option(POSITIVE, "For how long they must survive.", required=True, label="Time in use")
    level: float = option(SHARE, "With which a pass shows it.", required=True, label="Confidence level")
    failures: int = option(
        Whole(0), "The most that may fail in a test that passes.", default=0, label="Failures allowed"
    )
    test_time: float | None = option(POSITIVE, "Give this to find the units.", label="Length of the test")
    units: int | None = option(Whole(), "Or give this to find the length.", label="Units on test")


@dataclass(frozen=True, kw_only=True)
class PlanValues:
    guess: LifeGuess = part(LifeGuess)
    levels: tuple[float, ...] = option(
        Several(Number()),
        "With spaces between them. The units are shared evenly.",
        required=True,
        label="Test stresses",
    )
    units: int = option(Whole(), "In all.", required=True, label="Units on test")
    duration: float = option(POSITIVE, "In your unit of time.", required=True, label="Length of the test")
    failing: float = option(
        SHARE, "Your guess, by the end of the test.", required=True, label="Share that fails at the highest stress"
    )
    quantile: float = option(SHARE, "0.1 asks for B10 life at use.", required=True, label="Share failed to estimate")
    compromise: bool = option(Switch(), "Keep a middle level, which can reveal a wrong relation.", label="Three levels")
    file: str | None = option(File(), "It takes the place of all the values above.", label="Or a plan file of your own")
