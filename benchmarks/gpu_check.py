"""Compile every kind of model for an A100, on a machine that has no GPU: make gpu-check [KINDS="plain modes"]

Nothing runs on a GPU. jaxalt is told that it has one, and each program that it asks for goes to the real GPU compiler.
The host then carries on with made-up results of the right shapes.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAXALT_CACHE="off", JAXALT_THREADS="1", TF_CPP_MIN_LOG_LEVEL="3")

import jax
import numpy as np
from jax.experimental import topologies

import jaxalt as alt
from benchmarks.workloads import B, W, Workload, print_table, wide
from jaxalt.engine.execution import cache, compiler, devices
from jaxalt.support.errors import OutOfMemory
from tests.kinds import KINDS

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 minor: 0 } driver_version: "12.9.0"
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }
device_description_str: "NVIDIA A100-SXM4-80GB"
"""
# JAX takes three quarters of a card.
_MEMORY = 60 << 30
_SETS = 1024
_SETS_OF_A_WORKLOAD = 65536
_POSTERIORS = 16
# The programs that are compiled, by their functions' names. The others only get made-up results.
_PROGRAMS = {"draw_block": "drawing", "solve_block": "fitting", "_profile_block": "profile", "_sample": "posterior"}
# The scope that `jaxalt.engine.lanes.pool` gives its innermost loop.
_STEP_SCOPE = "solver_step"
_LAUNCHES = re.compile(r" (fusion|custom-call|copy|sort|reduce|gather|scatter)\(")


class _Finding(NamedTuple):
    program: str
    lanes: int
    kernels: int | None
    megabytes: float
    can_be_kept: bool
    seconds: float


def _kernels_a_step(text: str) -> int | None:
    """Those of the solver's step, where each loop inside it counts once. None for a program without one."""
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def kernels_in(name: str) -> int:
        count = 0
        for line in computations[name].splitlines():
            count += bool(_LAUNCHES.search(line))
            if " fusion(" not in line and not _LAUNCHES.search(line):
                count += sum(map(kernels_in, _callees(line)))
        return count

    loops = [line for line in text.splitlines() if " while(" in line and f'{_STEP_SCOPE}/while"' in line]
    return max((sum(map(kernels_in, _callees(line))) for line in loops), default=None)


def _callees(line: str) -> list[str]:
    lists = re.findall(r"(?:body|condition|to_apply|calls|branch_computations)=(\{[^}]*\}|%[\w.-]+)", line)
    return re.findall(r"%([\w.-]+)", " ".join(lists))


def _made_up(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    """Fits converge, and posteriors exist: status codes are 0, and only a mark for each whole data set is true."""
    is_zero = np.issubdtype(shape.dtype, np.integer) or (shape.dtype == bool and shape.ndim > 1)
    return np.full(shape.shape, not is_zero, shape.dtype)


class _Rehearsal:
    def __init__(self) -> None:
        (gpu,) = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices
        self._placement = jax.sharding.SingleDeviceSharding(gpu)
        self._outputs: dict[object, Any] = {}
        self.findings: list[_Finding] = []

    def __call__(self, request: compiler.Request) -> Any:
        key = (request.name, request.signature)
        if key not in self._outputs:
            self._outputs[key] = self._compile(request)
        return jax.tree.map(_made_up, self._outputs[key])

    def _compile(self, request: compiler.Request) -> Any:
        """Returns the shapes of the program's results."""
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self._placement) for leaf in request.leaves]
        start = time.perf_counter()
        traced = jax.jit(request.function).trace(*shapes)
        if request.name in _PROGRAMS:
            program = traced.lower().compile(compiler.compiler_options())
            compiler.require_room(program)
            finding = _Finding(
                program=_PROGRAMS[request.name],
                lanes=request.static["width"],
                kernels=_kernels_a_step(program.as_text() or ""),
                megabytes=devices.memory_needed(program) / 1e6,
                can_be_kept=cache.can_keep(program),
                seconds=time.perf_counter() - start,
            )
            self.findings.append(finding)
        return traced.out_info


def _findings(workload: Workload, sets: int) -> list[_Finding]:
    # The data are real, since the host checks them.
    data = workload.simulate(_POSTERIORS)[np.arange(sets) % _POSTERIORS]
    rehearsal = _Rehearsal()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(jax, "default_backend", lambda: "gpu"))
        stack.enter_context(
            mock.patch.object(type(jax.devices()[0]), "memory_stats", lambda _: {"bytes_limit": _MEMORY})
        )
        stack.enter_context(compiler.rehearsing(rehearsal))
        stack.enter_context(np.errstate(all="ignore"))
        workload.simulate(sets)
        alt.fit_many(workload.model, data).interval(workload.b10, "profile")
        alt.posterior_many(workload.model, data[:_POSTERIORS])
        if workload is W:
            alt.posterior_many(workload.model, data[:_POSTERIORS], sampler="nuts")
    return rehearsal.findings


def _cases() -> dict[str, Callable[[], list[_Finding]]]:
    cases = {
        "W": lambda: _findings(W, _SETS_OF_A_WORKLOAD),
        "B": lambda: _findings(B, _SETS_OF_A_WORKLOAD),
        "32 parameters": lambda: _findings(wide(32), _SETS),
    }
    for name, kind in KINDS.items():
        workload = Workload(kind.model, kind.truth, kind.plan(), alt.Quantile(0.1, kind.use(1.8)))
        cases[name] = partial(_findings, workload, _SETS)
    return cases


def main() -> None:
    cases = _cases()
    failures = []

    def rows() -> Iterator[list[object]]:
        for name in sys.argv[1:] or cases:
            try:
                findings = cases[name]()
            except (jax.errors.JaxRuntimeError, OutOfMemory) as error:
                failures.append(f"{name}: {error}")
                continue
            missing = set(_PROGRAMS.values()) - {finding.program for finding in findings}
            failures.extend(f"{name}: no {program} program was asked for." for program in sorted(missing))
            for found in findings:
                kept = "yes" if found.can_be_kept else "no"
                yield [
                    name,
                    found.program,
                    found.lanes,
                    found.kernels or "",
                    f"{found.megabytes:,.0f}",
                    kept,
                    f"{found.seconds:.0f}",
                ]
            jax.clear_caches()

    print_table(["kind", "program", "lanes", "kernels a step", "memory, MB", "cached", "compiling, s"], rows())
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
