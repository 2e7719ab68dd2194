"""Starting the server, and clearing up after it."""

import secrets
import socket
import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import uvicorn
from starlette.applications import Starlette

from jaxalt.app.serving.guard import LOOPBACK, Guard
from jaxalt.app.serving.routes import REFUSALS, Routes
from jaxalt.app.serving.tabs import Tabs
from jaxalt.app.serving.workers import Pool
from jaxalt.support.errors import InputError


class _Server(uvicorn.Server):
    """It ends the workers first, since it would otherwise wait for their answers."""

    def __init__(self, config: uvicorn.Config, pool: Pool) -> None:
        super().__init__(config)
        self._pool = pool

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._pool.close()
        await super().shutdown(sockets)


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(f"Port {port} cannot be used ({error.strerror}). Choose another, or leave it out.") from None


def serve(first_files: Sequence[Path], port: int, announce: Callable[[str], None]) -> None:
    """Until interrupted. Port 0 is any that is free. `announce` is given the address, once that can be opened."""
    token = secrets.token_urlsafe(32)
    with _listener(port) as listener:
        _, port = listener.getsockname()
        # Only its owner can read this folder.
        root = tempfile.TemporaryDirectory(prefix="jaxalt-", ignore_cleanup_errors=True)
        pool = Pool()

        # After a signal, uvicorn lets no code run but this.
        @asynccontextmanager
        async def lifespan(_: Starlette) -> AsyncIterator[None]:
            with root:
                announce(f"http://{LOOPBACK}:{port}/?token={token}")
                yield

        routes = Routes(Tabs(Path(root.name).resolve()), pool, first_files)
        app = Starlette(routes=routes.table(), exception_handlers=REFUSALS, lifespan=lifespan)
        # A log of the requests would hold the token.
        config = uvicorn.Config(
            Guard(app, token, port),
            log_level="error",
            access_log=False,
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=2,
        )
        _Server(config, pool).run([listener])
