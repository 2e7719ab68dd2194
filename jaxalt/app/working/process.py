"""A worker process, from its start to its end. The server can import this without importing JAX."""

import gc
import signal
import traceback
from contextlib import chdir, suppress
from ctypes import c_byte
from multiprocessing.connection import Connection

from jaxalt.app.jobs import Message
from jaxalt.app.rendering import rendered
from jaxalt.support.confinement import confined_to
from jaxalt.support.files import make_folder
from jaxalt.support.notices import FrontEnd, speaking_to

_FAULT = "jaxalt met a fault of its own ({kind}). The terminal that runs the app has the details. Please report them."
_NO_MEMORY = "There is too little memory for this. Use fewer rows, resamples or draws."


class _Stopped(BaseException):
    """The job is no longer wanted. No handler of errors may take this for one."""


def serve(connection: Connection, told_to_stop: c_byte) -> None:
    """Each job's messages end with None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The server ends its workers.
    gc.disable()
    from jaxalt.app.working.steps import carry_out, warm_up

    warm_up()
    # Sweeping these modules for garbage would take much of the time that tracing does.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    gc.enable()

    def send(message: Message) -> None:
        if told_to_stop.value:
            raise _Stopped
        connection.send(message)

    with suppress(EOFError, ConnectionError):
        while True:
            job, folder = connection.recv()
            try:
                make_folder(folder)
                with chdir(folder), confined_to(folder), speaking_to(FrontEnd.APP), suppress(_Stopped):
                    carry_out(job, send)
            except ConnectionError:
                raise
            except Exception as error:  # Whatever went wrong, the page must hear of it.
                traceback.print_exc()
                message = _NO_MEMORY if isinstance(error, MemoryError) else _FAULT.format(kind=type(error).__name__)
                connection.send({"panel": "trouble", "html": rendered("trouble", message=message)})
            connection.send(None)
