import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxalt.engine.execution import cache, compiler
from jaxalt.engine.numerics.algebra import times

ARGUMENTS = (2 * np.eye(2), np.ones(2))


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """A count of the compilations, with an empty cache. Each `compiled` is as a new process's would be."""
    monkeypatch.setenv("JAXALT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("JAXALT_NUMPY", "off")
    calls, original = [], compiler._compile
    monkeypatch.setattr(compiler, "_compile", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def doubled():
    return np.asarray(compiler.compiled(times)(*ARGUMENTS)).tolist() == [2, 2]


def test_a_program_is_compiled_once_and_again_if_its_file_is_damaged(compilations, tmp_path):
    assert doubled() and doubled() and len(compilations) == 1
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:-9] + b"x" * 9)
    assert doubled() and doubled() and len(compilations) == 2


def test_a_cache_that_cannot_be_written_or_trusted_is_not_used(compilations, tmp_path):
    (folder := tmp_path / "cache").write_text("a file is in the way")
    assert doubled()
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    assert doubled() and not list(folder.iterdir())


def test_a_users_function_is_kept_under_what_it_traces_to(compilations):
    table = np.zeros(3000)
    for last, count in ((1.0, 1), (1.0, 1), (1 + 1e-15, 2)):
        table[-1] = last
        assert np.asarray(compiler.compiled(lambda x: x + table.copy())(0.0))[-1] == last
        assert len(compilations) == count
    assert float(compiler.compiled(lambda x, y: x + 1)(1.0, 5.0)) == 2
    assert float(compiler.compiled(lambda x, y: y + 1)(1.0, 5.0)) == 6


def test_an_array_deep_inside_a_users_function_is_part_of_its_trace(compilations):
    def looped(table):
        inner = jax.jit(lambda x: jax.lax.cond(x < 9, lambda: (x + table).max(), lambda: x))
        return compiler.compiled(lambda x: jax.lax.fori_loop(0, 2, lambda _, at: inner(at), x), one_kernel=True)(0.0)

    assert [float(looped(np.linspace(0, top, 100))) for top in (1, 2, 1)] == [2, 4, 2]
    assert len(compilations) == 2


def test_two_wrappers_of_one_function_do_not_share_a_program(compilations):
    matrices, vectors = np.arange(8.0).reshape(2, 2, 2), np.ones((2, 2))
    for axis in (0, 1):
        found = compiler.compiled(jax.vmap(times, (axis, 0)))(matrices, vectors)
        np.testing.assert_array_equal(found, np.moveaxis(matrices, axis, 0).sum(axis=2))


def test_a_single_kernel_takes_unused_and_empty_arguments_and_library_calls(compilations, x64):
    assert (
        compiler.compiled(lambda x, unused, empty: x.sum() + empty.sum(), one_kernel=True)(
            np.ones(3), np.ones(2), np.ones(0)
        )
        == 3
    )
    assert compiler.compiled(lambda x: jnp.linalg.inv(x)[0, 0], one_kernel=True)(2 * np.eye(5)) == 0.5


def test_two_processes_share_an_empty_cache(tmp_path):
    program = "from jaxalt import *; print(fit(Model(Exponential()), read({'time': [1]}, all_failed=True)).aic)"
    environment = os.environ | {"JAXALT_CACHE": str(tmp_path / "cache")}
    both = [
        subprocess.Popen([sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE) for _ in range(2)
    ]
    assert [float(process.communicate()[0]) for process in both] == pytest.approx([4, 4])
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".program"]


def test_a_new_process_runs_a_stored_program_that_calls_lapack(tmp_path):
    path, matrix = tmp_path / "inverse.program", 2 * np.eye(5, dtype=np.float32)
    cache.store(path, jax.jit(jnp.linalg.inv).lower(matrix).compile())
    program = (
        "import sys, pathlib, numpy; from jaxalt.engine.execution.cache import load;"
        "print(load(pathlib.Path(sys.argv[1]))(4 * numpy.eye(5, dtype='float32'))[0, 0])"
    )
    assert float(subprocess.check_output([sys.executable, "-c", program, path])) == 0.25


def test_a_program_with_another_outside_call_is_not_kept(tmp_path):
    def on_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    cache.store(tmp_path / "outside.program", jax.jit(on_host).lower(np.ones(2, np.float32)).compile())
    assert not list(tmp_path.iterdir())
