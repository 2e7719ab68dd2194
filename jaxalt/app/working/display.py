"""How a job fills the page's panels."""

from collections.abc import Iterable

from jaxalt.app.jobs import Send
from jaxalt.app.rendering import rendered
from jaxalt.report.drawings import Drawing
from jaxalt.report.pages import image_of
from jaxalt.support.progress import Progress


class Display(Progress):
    def __init__(self, send: Send) -> None:
        self.send = send

    def say(self, sentence: str) -> None:
        self.send({"status": sentence})

    def fill(self, panel: str, template: str, **values: object) -> None:
        self.send({"panel": panel, "html": rendered(template, **values)})

    def draw(self, panel: str, drawings: Iterable[Drawing]) -> None:
        """Each plot appears as soon as it is drawn."""
        for slot, drawing in enumerate(drawings):
            self.say(f"Drawing plot {slot + 1}…")
            self.send({"panel": panel, "slot": slot, "html": image_of(drawing)})
