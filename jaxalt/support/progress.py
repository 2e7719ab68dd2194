"""What an analysis says while it works."""

from collections.abc import Sequence

from jaxalt.support.display import Block


class Progress:
    """This one shows nothing. A front end overrides what it can show."""

    command = ""
    """The words that would repeat the analysis, for a report."""
    cautions: Sequence[str] = ()
    """What only the front end knows, and a report should warn of."""

    def say(self, sentence: str) -> None:
        """A step has begun or ended."""

    def first_answer(self, blocks: Sequence[Block]) -> None:
        """The answer is ready, while checks and plots are not. The outcome's summary will begin with these blocks."""
