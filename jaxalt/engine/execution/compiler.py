"""Calling pure functions from the host: on NumPy if the job is small, and else compiled by XLA."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxalt.engine.execution import cache as disk
from jaxalt.engine.execution.devices import devices, host, memory_allowed, memory_needed, on_cpu
from jaxalt.engine.execution.small_jobs import NeedsCompiling, SmallJob, is_small
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.support.errors import OutOfMemory

# XLA's CPU defaults suit large arrays. On many short rows, these run two to three times as fast and compile sooner.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# With loops in it, a command buffer runs a whole fit without a round trip to the host for each step.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUSTOM_CALL,CONDITIONAL,WHILE"}
# The oldest and the newest release in which single kernels are known to work.
_TESTED_JAX = ((0, 10, 0), (0, 12, 2))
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


def compiler_options() -> dict[str, Any]:
    """Those for the device that this version of XLA knows."""
    return dict(_known_options(on_cpu()))


@cache
def _known_options(for_cpu: bool) -> dict[str, Any]:
    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
        except Exception:
            return False
        return True

    wanted = _CPU_OPTIONS if for_cpu else _GPU_OPTIONS
    if known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if known({name: value})}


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


def require_room(program: jax.stages.Compiled) -> None:
    if not on_cpu() and memory_needed(program) > memory_allowed():
        raise OutOfMemory(excess=memory_needed(program) / memory_allowed())


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any], path: Path | None) -> jax.stages.Compiled:
    _this_thread.from_jax_cache = False
    program = lowered.compile(options)
    require_room(program)
    # A program that came out of JAX's own cache would be written without its kernels.
    if path is not None and not _this_thread.from_jax_cache:
        disk.store(path, program)
    return program


def _build(function: Callable[..., Any], leaves: list[AnyArray], one_kernel: bool, path: Path | None) -> _Built:
    """Load or compile the program, and call it. Without a `path`, as for a user's own code, it is kept under what it
    traces to."""

    def from_trace(traced: jax.stages.Traced, lowered: jax.stages.Lowered, text: str) -> _Built:
        options = compiler_options()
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


class Request(NamedTuple):
    """A program that is wanted, as a `function` of the `leaves`. Those with one name and signature are the same."""

    name: str
    signature: object
    static: dict[str, Any]
    function: Callable[..., Any]
    leaves: list[AnyArray]


_rehearsal: ContextVar[Callable[[Request], Any] | None] = ContextVar("rehearsal", default=None)


@contextmanager
def rehearsing(stand_in: Callable[[Request], Any]) -> Iterator[None]:
    """On this thread, `stand_in` gives the result of each compiled function, so that it can be studied and not run."""
    token = _rehearsal.set(stand_in)
    try:
        yield
    finally:
        _rehearsal.reset(token)


def _narrowed(width: int, shortage: OutOfMemory) -> int:
    """The power of two of lanes that should fit."""
    if shortage.excess is None or width == 1:
        raise shortage
    fitting = max(int(width / shortage.excess), 1)
    return 1 << (fitting.bit_length() - 1)


class _Compiled:
    def __init__(self, function: Callable[..., Any], one_kernel: bool, runs_long: bool, uses: tuple[str, ...]) -> None:
        self._function = function
        self._one_kernel = one_kernel
        self._runs_long = runs_long
        self._uses = uses
        self._programs: dict[object, jax.stages.Compiled] = {}
        self._small_jobs: dict[object, SmallJob] = {}
        self._locks: dict[object, threading.Lock] = {}
        self._widths: dict[object, int] = {}

    def _lock_for(self, key: object) -> threading.Lock:
        """Two threads would otherwise each make the same program."""
        return self._locks.setdefault(key, threading.Lock())

    def _on_numpy(self, request: Request) -> Any:
        signature = request.signature
        with self._lock_for(signature):
            if signature not in self._small_jobs:
                path = disk.path_for(self._function, (signature, "numpy"), self._uses)
                self._small_jobs[signature] = SmallJob(request.function, request.leaves, path)
        return self._small_jobs[signature].run(request.leaves)

    def _on_xla(self, request: Request) -> Any:
        leaves = request.leaves
        device = devices()[0]
        key = (request.signature, on_cpu(), device)
        if jax.local_device_count() > 1 or jax.default_device.value is not None:
            leaves = jax.device_put(leaves, device)

        if key not in self._programs:
            with self._lock_for(key):
                if key not in self._programs:
                    settings = (request.signature, self._one_kernel and makes_single_kernels())
                    path = disk.path_for(self._function, settings, self._uses)
                    built = _build(request.function, leaves, self._one_kernel, path)
                    self._programs[key] = built.program
                    _, result = built.first_output
                    return result
        _, result = self._programs[key](*leaves)
        return result

    def _run(self, structure: jax.tree_util.PyTreeDef, leaves: list[AnyArray], static: dict[str, Any]) -> Any:
        def of_leaves(*traced_leaves: jax.Array) -> Any:
            return self._function(*jax.tree.unflatten(structure, traced_leaves), **static)

        request = Request(self._function.__name__, _signature(structure, leaves, static), static, of_leaves, leaves)
        if stand_in := _rehearsal.get():
            return stand_in(request)
        if not self._runs_long and is_small(leaves):
            with suppress(NeedsCompiling):
                return self._on_numpy(request)
        return self._on_xla(request)

    @host
    def __call__(self, *args: Any, **static: Any) -> Any:
        flat, structure = jax.tree.flatten(args)
        leaves = [leaf if isinstance(leaf, np.ndarray | jax.Array) else np.asarray(leaf) for leaf in flat]
        if on_cpu() or "width" not in static:
            return self._run(structure, leaves, static)
        asked = _signature(structure, leaves, static)
        while True:
            width = self._widths.get(asked, static["width"])
            try:
                return self._run(structure, leaves, static | {"width": width})
            except OutOfMemory as shortage:
                self._widths[asked] = _narrowed(width, shortage)


def _signature(structure: jax.tree_util.PyTreeDef, leaves: list[AnyArray], static: dict[str, Any]) -> object:
    array_types = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
    return structure, array_types, tuple(static.items())


def compiled(
    function: Callable[..., Any], *, one_kernel: bool = False, runs_long: bool = False, uses: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`function` under `jit` in 64-bit mode. Arguments passed by name are static.

    A `width` among those is a number of lanes, which changes no result. It is cut if an accelerator has too little
    memory for it. `one_kernel` suits long loops over small arrays. One that `runs_long` is always compiled. Any
    other starts on NumPy, if its job is small. `uses` names the other libraries whose code it traces.
    """
    return _Compiled(function, one_kernel, runs_long, uses)
