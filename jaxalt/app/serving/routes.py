"""The page, and the four things that it can ask of the server."""

import json
import secrets
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from queue import SimpleQueue

from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from jaxalt import __version__
from jaxalt.app.jobs import Job, Message
from jaxalt.app.planning_forms import demonstration_controls, plan_controls
from jaxalt.app.rendering import rendered
from jaxalt.app.serving.guard import content_policy
from jaxalt.app.serving.tabs import Tab, Tabs
from jaxalt.app.serving.workers import Pool
from jaxalt.data.examples import EXAMPLES, example_files
from jaxalt.support import limits
from jaxalt.support.errors import InputError

_JOB_BYTES = 1 << 20
_BAD_REQUEST = 400
_TOO_LARGE = 413


def _too_large(limit: int) -> str:
    return f"That is larger than the app's limit of {limit >> 20} MiB. Merge like rows, or use the command line."


async def _body(request: Request, limit: int) -> bytes:
    """One that says that it is too large is refused unread."""
    too_large = HTTPException(_TOO_LARGE, _too_large(limit), headers={"connection": "close"})
    stated = request.headers.get("content-length", "")
    if stated.isdecimal() and int(stated) > limit:
        raise too_large
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > limit:
            raise too_large
    return bytes(body)


async def _refusal(_: Request, error: Exception) -> Response:
    is_ours = isinstance(error, InputError)
    return PlainTextResponse(str(error) if is_ours else "The server cannot read that request.", _BAD_REQUEST)


REFUSALS = {InputError: _refusal, ValidationError: _refusal, ClientDisconnect: _refusal}


class Routes:
    """Each new tab starts with the `first_files`: a file of data, and perhaps its profiles."""

    def __init__(self, tabs: Tabs, pool: Pool, first_files: Sequence[Path]) -> None:
        self._tabs = tabs
        self._pool = pool
        self._first_files = first_files

    def table(self) -> list[Route]:
        posts = {"/upload": self._upload, "/example": self._example, "/work": self._work, "/cancel": self._cancel}
        return [Route("/", self._page), *(Route(path, answer, methods=["POST"]) for path, answer in posts.items())]

    def _tab_of(self, request: Request) -> Tab:
        return self._tabs.named(request.query_params.get("tab", ""))

    def _page(self, _: Request) -> Response:
        tab = self._tabs.new()
        nonce = secrets.token_urlsafe()
        start = {
            "tab": tab.name,
            "opens": tab.copy_in(self._first_files),
            "limit": limits.UPLOAD_BYTES,
            "tooLarge": _too_large(limits.UPLOAD_BYTES),
        }
        page = rendered(
            "page",
            nonce=nonce,
            start=start,
            examples=EXAMPLES,
            upload_mib=limits.UPLOAD_BYTES >> 20,
            demonstration=demonstration_controls(),
            plan=plan_controls(),
            version=__version__,
        )
        return HTMLResponse(page, headers={"content-security-policy": content_policy(nonce)})

    async def _upload(self, request: Request) -> Response:
        content = await _body(request, limits.UPLOAD_BYTES)
        return JSONResponse(self._tab_of(request).keep(request.query_params.get("name", ""), content))

    async def _example(self, request: Request) -> Response:
        files = example_files(request.query_params.get("name", ""))
        return JSONResponse(self._tab_of(request).copy_in(files))

    async def _cancel(self, request: Request) -> Response:
        job = Job.model_validate_json(await _body(request, _JOB_BYTES))
        self._tabs.named(job.tab).stop_before(job.number)
        return JSONResponse(None)

    async def _work(self, request: Request) -> Response:
        """The answer is a line of JSON for each message, as it comes."""
        job = Job.model_validate_json(await _body(request, _JOB_BYTES))
        tab = self._tabs.named(job.tab)
        stop = tab.stop_before(job.number)
        messages: SimpleQueue[Message | None] = SimpleQueue()

        # On a thread of its own, the job frees its worker even if the page has gone.
        def carry_out() -> None:
            try:
                with tab.turn:
                    if not stop.is_set():
                        with self._pool.worker() as worker:
                            worker.run(job, tab.folder, messages.put, stop)
            finally:
                messages.put(None)

        def lines() -> Iterator[str]:
            for message in iter(messages.get, None):
                yield json.dumps(message) + "\n"

        threading.Thread(target=carry_out, daemon=True).start()
        return StreamingResponse(lines(), media_type="application/x-ndjson")
