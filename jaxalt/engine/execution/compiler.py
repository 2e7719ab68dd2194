"""Compiling pure functions for calls from the host: precision, compiler settings, and the cache."""

import math
import os
import re
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxalt.engine.execution import cache as disk
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.support.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's CPU defaults suit large arrays. On many short rows, these run two to three times as fast and compile sooner.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# A program whose arguments and intermediate arrays are all this small runs for far less time than optimising it takes,
_SMALL_ARRAY = 4096
_SMALL_INTERMEDIATE = 32768
# until it has been called this often.
_MANY_CALLS = 2000
# Added to 1, this is kept by a 64-bit float and lost by a 32-bit one.
_FLOAT64_PROBE = 2.0**-40
# The oldest and the newest release in which single kernels are known to work.
_TESTED_JAX = ((0, 10, 0), (0, 12, 1))
# These call into XLA's runtime, which a single kernel cannot do.
_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|dot|convolution|rng|cholesky|triangular_solve)|chlo\.top_k"
)
_this_thread = threading.local()


class _Built(NamedTuple):
    """A program, and the output of its first call. Every program's output is a witness and the function's result."""

    program: jax.stages.Compiled
    first_output: tuple[object, Any]


def _note_cache_hit(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.from_jax_cache = True


jax.monitoring.register_event_listener(_note_cache_hit)


@cache
def _require_float64() -> None:
    """Some devices refuse 64-bit floats, and others round them silently."""
    if on_cpu():
        return
    try:
        with jax.ensure_compile_time_eval():
            sound = float(jax.numpy.asarray(np.float64(1 + _FLOAT64_PROBE)) - 1) == _FLOAT64_PROBE
    except Exception:  # Each backend has its own way to refuse.
        sound = False
    if not sound:
        raise InputError(
            f'The "{jax.default_backend()}" device has no 64-bit floats, which jaxalt needs. Use the CPU: set the '
            "environment variable JAX_PLATFORMS=cpu."
        )


def host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in 64-bit mode, without changing the caller's setting."""

    @wraps(function)
    def in_x64(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            _require_float64()
            return function(*args, **kwargs)

    return in_x64


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
        except Exception:
            return False
        return True

    if not on_cpu():
        return {}
    if known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if known({name: value})}


def makes_single_kernels() -> bool:
    """The mark that asks for one is no public part of XLA, and can abort it, so later releases do without."""
    oldest, newest = _TESTED_JAX
    tested = oldest <= jax.__version_info__[:3] <= newest
    return on_cpu() and tested and os.environ.get("JAXALT_SINGLE_KERNEL") != "off"


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, XLA launches each fused operation on its own, which costs more than a small fit's arithmetic. A
    call marked like this becomes one native function instead, loops and all. It returns (witness, result)."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*leaves: AnyArray) -> Any:
        @jax.jit
        def kernel(nonempty: list[AnyArray]) -> Any:
            # XLA aborts if such a call has an argument that nothing reads, so the witness reads them all.
            witness = sum((leaf.ravel()[0] != 0).astype(np.int32) for leaf in nonempty)
            # An empty array has nothing to read, so it is made anew inside.
            remaining = iter(nonempty)
            arguments = [next(remaining) if leaf.size else jax.numpy.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            return witness, function(*arguments)

        witness, result = kernel([leaf for leaf in leaves if leaf.size])
        return set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false"), result

    return marked


def _is_small(text: str) -> bool:
    """Whether every array in a program's text is. A type there reads like tensor<8x3xf64>."""
    for shape in set(re.findall(r"tensor<((?:\d+x)+)", text)):
        lengths = shape.removesuffix("x").split("x")
        if math.prod(map(int, lengths)) > _SMALL_INTERMEDIATE:
            return False
    return True


def _stored(path: Path | None, leaves: list[AnyArray]) -> _Built | None:
    """The program kept there, if it runs."""
    if path is None:
        return None
    program = disk.load(path)
    if program is None:
        return None
    try:
        return _Built(program=program, first_output=jax.block_until_ready(program(*leaves)))
    except Exception:  # Whatever is wrong with a stored program, a new one settles it.
        disk.discard(path)
    return None


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any], path: Path | None) -> jax.stages.Compiled:
    _this_thread.from_jax_cache = False
    program = lowered.compile(options)
    # A program that came out of JAX's own cache would be written without its kernels.
    if path is not None and not _this_thread.from_jax_cache:
        disk.store(path, program)
    return program


def _build(
    function: Callable[..., Any], leaves: list[AnyArray], one_kernel: bool, hasty: bool, path: Path | None
) -> _Built:
    """Load or compile the program, and call it. If `hasty`, a small program is not optimised. Without a `path`, as for
    a user's own code, it is kept under what it traces to."""

    def from_trace(traced: jax.stages.Traced, lowered: jax.stages.Lowered, text: str) -> _Built:
        options = dict(_options())
        if hasty and on_cpu() and _is_small(text):
            options["xla_backend_optimization_level"] = 0
        place = path
        if place is None:
            place = disk.path_for_trace(traced.jaxpr, text, lowered.out_tree, options)
            stored = _stored(place, leaves)
            if stored is not None:
                return stored
        program = _compile(lowered, options, place)
        return _Built(program=program, first_output=program(*leaves))

    stored = _stored(path, leaves)
    if stored is not None:
        return stored
    if one_kernel and makes_single_kernels():
        traced = jax.jit(_as_one_kernel(function), keep_unused=True).trace(*leaves)
        lowered = traced.lower()
        text = lowered.as_text()
        if not _NEEDS_RUNTIME.search(text):
            with suppress(jax.errors.JaxRuntimeError):
                return from_trace(traced, lowered, text)
    # With every argument kept, the text says which is which. An ordinary program needs no witness.
    traced = jax.jit(lambda *flat: (None, function(*flat)), keep_unused=True).trace(*leaves)
    lowered = traced.lower()
    return from_trace(traced, lowered, lowered.as_text())


def compiled(
    function: Callable[..., Any], *, one_kernel: bool = False, runs_long: bool = False, uses: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`function` under `jit` in 64-bit mode. Arguments passed by name are static.

    `one_kernel` suits long loops over small arrays. One that `runs_long` is worth optimising however small its arrays
    are. `uses` names the other libraries whose code it traces.
    """
    programs: dict[object, jax.stages.Compiled] = {}
    locks: dict[object, threading.Lock] = {}
    calls: Counter[object] = Counter()

    @host
    def call(*args: Any, **static: Any) -> Any:
        flat, structure = jax.tree.flatten(args)
        leaves = [leaf if isinstance(leaf, np.ndarray | jax.Array) else np.asarray(leaf) for leaf in flat]
        array_types = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
        signature = (structure, array_types, tuple(static.items()))

        hasty = not runs_long and all(leaf.size <= _SMALL_ARRAY for leaf in leaves)
        if hasty:
            calls[signature] += 1
            hasty = calls[signature] <= _MANY_CALLS
        device = jax.default_device.value
        key = (signature, hasty, on_cpu(), device)
        if jax.local_device_count() > 1:
            leaves = jax.device_put(leaves, device or jax.local_devices()[0])

        def of_leaves(*traced_leaves: jax.Array) -> Any:
            return function(*jax.tree.unflatten(structure, traced_leaves), **static)

        if key not in programs:
            # Two threads would otherwise each compile the same program.
            with locks.setdefault(key, threading.Lock()):
                if key not in programs:
                    path = disk.path_for(function, (signature, one_kernel and makes_single_kernels(), hasty), uses)
                    built = _build(of_leaves, leaves, one_kernel, hasty, path)
                    programs[key] = built.program
                    _, result = built.first_output
                    return result
        _, result = programs[key](*leaves)
        return result

    return call
