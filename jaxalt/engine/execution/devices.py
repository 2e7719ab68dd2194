"""The devices that work runs on: which they are, their precision, and their memory."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxalt.support.errors import InputError, OutOfMemory

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Added to 1, this is kept by a 64-bit float and lost by a 32-bit one.
_FLOAT64_PROBE = 2.0**-40
# For a device that does not say how much it has: 4 GiB.
_ASSUMED_MEMORY = 1 << 32
# Two threads share an accelerator, and a study's data wait there too.
_SHARE_FOR_A_PROGRAM = 0.4


def devices() -> list[jax.Device]:
    """The user's `jax.default_device`, which may name a platform; or else all that JAX would use."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    chosen = jax.default_device.value
    platform = jax.default_backend() if chosen is None else devices()[0].platform
    return platform == "cpu"


def device_memory() -> int:
    """In bytes, of the smallest device."""
    statistics = [device.memory_stats() or {} for device in devices()]
    return min(reported.get("bytes_limit", _ASSUMED_MEMORY) for reported in statistics)


def memory_needed(program: jax.stages.Compiled) -> int:
    """By the compiler's own figures, in bytes."""
    sizes = program.memory_analysis()
    if sizes is None:
        return 0
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def memory_allowed() -> float:
    """For one program on an accelerator, in bytes."""
    return _SHARE_FOR_A_PROGRAM * device_memory()


def _is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


@cache
def _require_float64(device: jax.Device) -> None:
    """Some devices refuse 64-bit floats, and others round them silently."""
    try:
        with jax.ensure_compile_time_eval():
            sound = float(jax.numpy.asarray(np.float64(1 + _FLOAT64_PROBE)) - 1) == _FLOAT64_PROBE
    except Exception as error:  # Each backend has its own way to refuse.
        if _is_out_of_memory(error):
            raise
        sound = False
    if not sound:
        raise InputError(
            f'The "{device.platform}" device has no 64-bit floats, which jaxalt needs. Use the CPU: set the '
            "environment variable JAX_PLATFORMS=cpu."
        )


def host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in 64-bit mode, without changing the caller's setting."""

    @wraps(function)
    def in_x64(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            with jax.enable_x64(True):
                if not on_cpu():
                    _require_float64(devices()[0])
                return function(*args, **kwargs)
        except (RuntimeError, ValueError) as error:
            if _is_out_of_memory(error):
                raise OutOfMemory from None
            raise

    return in_x64
