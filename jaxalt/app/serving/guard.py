"""Who may ask: only this machine's own page, with the token."""

import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

LOOPBACK = "127.0.0.1"
TOKEN_HEADER = "x-jaxalt-token"
_FORBIDDEN = 403
_HEADERS = {"cache-control": "no-store", "referrer-policy": "same-origin", "x-content-type-options": "nosniff"}


def content_policy(nonce: str) -> str:
    """The page runs its own script alone, and talks to its own server alone."""
    return (
        f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )


class Guard:
    """The token comes with each request, and is no cookie: a browser would send that to every port of the machine."""

    def __init__(self, app: ASGIApp, token: str, port: int) -> None:
        self._app = app
        self._token = token.encode()
        self._hosts = {f"{LOOPBACK}:{port}", f"localhost:{port}"}

    def _objection(self, request: HTTPConnection) -> str:
        host = request.headers.get("host")
        # Another site's name can be made to resolve to this machine.
        if host not in self._hosts:
            return "This server answers only under its own address. Open the one that jaxalt app printed."
        if request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return "This server answers only its own page."
        token = request.headers.get(TOKEN_HEADER) or request.query_params.get("token", "")
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return "The token is missing or out of date. Open the whole address that jaxalt app printed."
        return ""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
        elif scope["type"] != "http":
            await WebSocketClose()(scope, receive, send)  # The page uses no socket.
        elif objection := self._objection(HTTPConnection(scope)):
            await PlainTextResponse(objection, _FORBIDDEN)(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)
