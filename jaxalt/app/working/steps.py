"""A job, from the form to the panels of its step."""

from functools import partial
from importlib import import_module

from jaxalt.analysis.overview import Overview
from jaxalt.app.jobs import Job, Send
from jaxalt.app.settings import HEADER, Settings, analysis_options
from jaxalt.app.working.answers import POSTERIOR, Answer, answer_to, misfit_warnings
from jaxalt.app.working.display import Display
from jaxalt.app.working.downloads import download
from jaxalt.app.working.forms import forms_for
from jaxalt.app.working.opening import Opened, open_file
from jaxalt.app.working.planning import show_demonstration, show_plan
from jaxalt.app.working.proposals import propose, stresses_of, unset_use_notes
from jaxalt.app.working.rankings import ranking_for
from jaxalt.app.working.remedies import Remedy, remedy_for
from jaxalt.dataset.rows import conditions_of
from jaxalt.fitting.summary.results import body_of
from jaxalt.report.canvas import axes, finish
from jaxalt.report.drawings import drawings_of
from jaxalt.report.pages import image_of
from jaxalt.report.raw_plots import plot_data
from jaxalt.report.sentences import answers_of
from jaxalt.support.display import Table
from jaxalt.support.errors import InputError, NoEstimateError

_PLANNING = {"demonstration": show_demonstration, "plan": show_plan}


def warm_up() -> None:
    """Load what every first answer needs, while the user looks for a file."""
    import_module("jax").devices()
    image_of(lambda ax: finish(axes(ax), "title", "x", "y"))


def _acted_on(settings: Settings, job: Job) -> Settings:
    for action in job.actions:
        if action.opens and action.opens.get("source") != settings.first("source"):
            settings = Settings(settings.options)
        for option, name in action.opens.items():
            settings.put(option, [name])
        for change in action.changes:
            settings.change(change)
        if action.role:
            settings.change_role(action.role)
    return settings


def _opened_with_settings(job: Job) -> tuple[Settings, Opened]:
    """A new file with the last one's name and columns has most likely been corrected, so the choices stay."""
    settings = Settings(analysis_options())
    settings.take(job.fields)
    settings = _acted_on(settings, job)
    opened = open_file(settings)
    if opened.preview is None:
        return settings, opened
    header = repr(opened.preview.names)
    if any(action.opens for action in job.actions) and settings.remembered.get(HEADER, header) != header:
        settings = _acted_on(Settings(settings.options), job)
        opened = open_file(settings)
    settings.remembered[HEADER] = header
    return settings, opened


class _Analysing:
    """One job of the steps that have data."""

    def __init__(self, job: Job, settings: Settings, opened: Opened, display: Display) -> None:
        self.job = job
        self.settings = settings
        self.opened = opened
        self.display = display

    def remedy(self, message: str) -> Remedy:
        columns = list(filter(None, self.opened.preview.names)) if self.opened.preview else []
        return remedy_for(message, self.settings.options, columns)

    def show_controls(self) -> None:
        hidden = {"source": self.settings.first("source"), **self.settings.remembered}
        # In one message, so that the form never holds half of one job's settings and half of another's.
        self.display.fill("controls", "forms", forms=forms_for(self.settings, self.opened), hidden=hidden)

    def show_table(self) -> None:
        overview = self.opened.overview
        roles = {column: role for role, column in self.settings.pairs("column")}
        if overview:
            roles |= conditions_of(overview.data).roles
        elif self.opened.preview:
            roles |= self.opened.preview.roles
        self.display.fill(
            "table",
            "table",
            source=self.settings.first("source"),
            opened=self.opened,
            roles=roles,
            notes=overview.data.notes if overview else (),
            remedies=list(map(self.remedy, overview.data.warnings)) if overview else [],
        )

    def show_data_plot(self, overview: Overview) -> None:
        columns = [name for name in stresses_of(self.settings, self.opened) if name in overview.columns]
        self.display.draw("data-plots", [partial(plot_data, overview.data, columns)])

    def show_headline(self, answer: Answer, overview: Overview) -> None:
        outcome = answer.outcome
        sentences = answers_of(outcome.result, outcome.summary, outcome.quantities, answer.request.intervals.level)
        # Where there is no estimate, a warning may well have the cure. The answer's own step shows them all below.
        causes = () if outcome.is_reliable or self.job.step == "answer" else outcome.summary.warnings
        self.display.fill(
            "headline",
            "headline",
            sentences=sentences,
            outcome=outcome,
            method="" if answer.analysis is POSTERIOR else answer.request.intervals.interval,
            reason=answer.reason,
            unset_use=unset_use_notes(self.settings, overview),
            use_fields=[f"use:{name}" for name, _ in self.settings.pairs("use")],
            remedies=list(map(self.remedy, causes)),
            can_add_knowledge=not self.opened.saved,
            step=self.job.step,
        )

    def show_answer(self, answer: Answer) -> None:
        """The plots stand below the first table, which has the bounds."""
        outcome = answer.outcome
        blocks = body_of(outcome.summary)
        end = next((index + 1 for index, block in enumerate(blocks) if isinstance(block, Table)), len(blocks))
        self.display.fill("details", "answer", remedies=[], blocks=blocks[end:])
        remedies = list(map(self.remedy, outcome.summary.warnings))
        self.display.fill("answer", "answer", remedies=remedies, blocks=blocks[:end])
        self.display.say("Checking the model…")
        self.display.fill("checks", "answer", remedies=list(map(self.remedy, misfit_warnings(answer))), blocks=[])
        drawings = drawings_of(outcome.result, outcome.quantities, answer.request.intervals.level)
        self.display.draw("answer-plots", drawings)

    def show_ranking(self, overview: Overview) -> None:
        ranking = None
        if not self.opened.saved:
            self.display.say("Ranking the models…")
            ranking = ranking_for(self.settings, overview.data)
        self.display.fill("ranking", "ranking", ranking=ranking)

    def show_step(self, overview: Overview) -> None:
        step = self.job.step
        if step == "data":
            self.show_data_plot(overview)
        try:
            answer = answer_to(self.settings, overview, self.display)
        except (InputError, NoEstimateError) as error:
            self.display.fill("headline", "refusal", remedy=self.remedy(error.notice))
            return
        self.show_headline(answer, overview)
        if self.job.download:
            self.display.cautions = unset_use_notes(self.settings, overview)
            self.display.send(download(self.job.download, answer, self.display))
        elif step == "model":
            self.show_ranking(overview)
        elif step == "answer":
            self.show_answer(answer)
        elif step == "take":
            self.display.fill("take", "take", answer=answer, can_save=answer.analysis is not POSTERIOR)

    def show(self) -> None:
        if not self.job.keeps_controls:
            self.show_controls()
        if self.job.step == "data":
            self.show_table()
        if self.opened.refusal:
            self.display.fill("headline", "refusal", remedy=self.remedy(self.opened.refusal.notice))
        elif self.opened.overview:
            self.show_step(self.opened.overview)


def carry_out(job: Job, send: Send) -> None:
    display = Display(send)
    try:
        if job.step in _PLANNING:
            _PLANNING[job.step](job, display)
            return
        settings, opened = _opened_with_settings(job)
        propose(settings, opened)
        _Analysing(job, settings, opened, display).show()
    except (InputError, NoEstimateError) as error:
        display.fill("trouble", "trouble", message=str(error))
