"""The files that the user takes away."""

import base64
from pathlib import Path

from jaxalt.app.jobs import Download, Message
from jaxalt.app.serving.tabs import RESULTS
from jaxalt.app.working.answers import Answer
from jaxalt.fitting.summary.results import Summary, body_of
from jaxalt.options.parsing import record_from
from jaxalt.support.display import Table, as_csv
from jaxalt.support.files import make_folder, read_bytes
from jaxalt.support.progress import Progress

_ENDINGS = {"report": "report.html", "tables": "tables.csv", "fit": "fit.json", "script": "analysis.py"}


def result_path(name: str) -> str:
    make_folder(RESULTS)
    return f"{RESULTS}/{name}"


def file_message(name: str, content: bytes) -> Message:
    return {"file": name, "content": base64.b64encode(content).decode()}


def tables_as_csv(summary: Summary) -> bytes:
    """One below another, and then the warnings. The mark at the start tells Excel that it is UTF-8."""
    tables = [block for block in body_of(summary) if isinstance(block, Table)]
    if summary.warnings:
        tables.append(Table(["warning"], [[warning] for warning in summary.warnings]))
    return "\n".join(as_csv(table.header, table.rows) for table in tables).encode("utf-8-sig")


def _report(answer: Answer, progress: Progress) -> bytes:
    path = result_path("report.html")
    progress.command = answer.command
    progress.say("Writing the report…")
    answer.analysis.run(record_from(answer.analysis.request, {**answer.typed, "report": [path]}), progress)
    return read_bytes(path)


def _saved_fit(answer: Answer) -> bytes:
    path = result_path("fit.json")
    answer.outcome.result.save(path)
    return read_bytes(path)


def download(kind: Download, answer: Answer, progress: Progress) -> Message:
    makers = {
        "report": lambda: _report(answer, progress),
        "tables": lambda: tables_as_csv(answer.outcome.summary),
        "fit": lambda: _saved_fit(answer),
        "script": lambda: answer.script.encode(),
    }
    stem = Path(answer.typed["source"][0]).stem.removesuffix("-fit")
    return file_message(f"{stem}-{_ENDINGS[kind]}", makers[kind]())
