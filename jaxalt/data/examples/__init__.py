"""The bundled data sets."""

from pathlib import Path

from jaxalt.support.errors import unknown

EXAMPLES = {
    "motorettes": "Class-B insulation at four temperatures; hours (Nelson and Hahn 1972)",
    "epoxy": "Epoxy insulation at three voltages; minutes (Stone 1978, as printed by Mahto et al. 2021)",
    "light_bulbs": "Light bulbs under a voltage step; hours (Zhu 2010, as printed by Mohie El-Din et al. 2016)",
    "sim_chips": "Simulated, not real: chips that fail of a bond or of their oxide, at three temperatures; hours",
    "sim_leds": "Simulated, not real: the light of 30 LEDs in percent, read again and again at three temperatures; "
    "hours",
}


def example_files(name: str) -> list[Path]:
    """The data file, then its profiles file if it has one."""
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    paths = (Path(__file__).with_name(name + suffix) for suffix in (".csv", ".profiles.csv"))
    return [path for path in paths if path.exists()]
