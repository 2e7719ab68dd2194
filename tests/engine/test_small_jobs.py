"""Which jobs run on NumPy, and when they move to XLA."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxalt as alt
from jaxalt.engine.execution import cache, compiler, small_jobs
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.interpreter.programs import program_of
from jaxalt.engine.numerics.algebra import times
from tests.designs import WEIBULL
from tests.ways import running_on

ARGUMENTS = (2 * np.eye(2), np.ones(2))


@pytest.fixture
def made(tmp_path, monkeypatch, x64):
    """The programs made, in order, with an empty cache. Each `compiled` is as a new process's would be."""
    monkeypatch.setenv("JAXALT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXALT_NUMPY", raising=False)
    calls, compile_ = [], compiler._compile
    monkeypatch.setattr(compiler, "_compile", lambda *arguments: calls.append("xla") or compile_(*arguments))
    monkeypatch.setattr(small_jobs, "program_of", lambda *arguments: calls.append("numpy") or program_of(*arguments))
    return calls


def doubled():
    return np.asarray(compiled(times)(*ARGUMENTS)).tolist() == [2, 2]


def counted_to(limit):
    return jax.lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0)


def test_a_small_job_is_traced_once_and_never_compiled(made):
    assert doubled() and doubled() and made == ["numpy"]


def test_the_environment_turns_it_off(made, monkeypatch):
    monkeypatch.setenv("JAXALT_NUMPY", "off")
    assert doubled() and made == ["xla"]


def test_one_long_run_moves_to_xla_for_good(made):
    counted = compiled(counted_to)
    assert counted(5) == 5 and made == ["numpy"]
    assert counted(10**9) == 10**9 and made == ["numpy", "xla"]
    assert isinstance(counted(5), jax.Array)


def test_many_short_runs_add_up(made):
    counted = compiled(counted_to)
    assert [int(counted(10_000)) for _ in range(20)] == [10_000] * 20
    assert made == ["numpy", "xla"]


def test_large_arrays_are_left_to_xla(made):
    assert compiled(lambda x: x.sum())(np.ones(10**6)) == 10**6 and made == ["xla"]
    outer = compiled(lambda x: (x[:, None] * x).sum())
    assert isinstance(outer(np.ones(3000)), jax.Array)


def test_an_unknown_primitive_falls_back(made):
    inverse = compiled(lambda x: jnp.linalg.inv(x)[0, 0])
    assert inverse(2 * np.eye(5)) == inverse(2 * np.eye(5)) == 0.5
    assert made == ["numpy", "xla"]


def test_an_error_in_the_function_reaches_the_caller(made):
    with pytest.raises(ZeroDivisionError):
        compiled(lambda x: x + 1 / 0)(1.0)


@pytest.mark.parametrize("damage", [lambda content: content[:-9], lambda _: b"", lambda _: pickle.dumps("words")])
def test_a_damaged_entry_is_made_again(made, tmp_path, damage):
    assert doubled()
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert doubled() and doubled() and made == ["numpy", "numpy"]


def test_a_sound_entry_that_does_not_run_is_dropped(made, tmp_path):
    assert doubled()
    (path,) = (tmp_path / "cache").iterdir()
    program = cache.read(path)
    cache.write(path, program._replace(result_shapes=[(3,)]))
    assert doubled() and made == ["numpy", "xla"] and not path.exists()


def test_a_users_function_is_traced_anew_and_never_stored(made, tmp_path):
    table = np.zeros(3)
    for last in (1.0, 2.0):
        table[-1] = last
        assert compiled(lambda x: x + table)(0.0)[-1] == last
    assert not list((tmp_path / "cache").iterdir())


def test_a_result_shares_no_memory_with_an_argument_or_a_constant(made):
    given, program = np.ones(3), compiled(lambda x: (x, jnp.arange(3.0)))
    for result in program(given):
        result[:] = 9
    assert [part.tolist() for part in program(given)] == [[1, 1, 1], [0, 1, 2]]


def test_a_batch_never_runs_on_numpy(monkeypatch):
    def refused(*_):
        raise AssertionError("A batch ran on NumPy.")

    monkeypatch.setattr(small_jobs.SmallJob, "run", refused)
    fits = alt.fit_many(WEIBULL, [alt.example("motorettes")] * 2)
    assert np.isfinite(fits.log_likelihood).all()


def test_an_empty_result_does_not_stand_for_the_same_operation_on_scalars():
    def both(x):
        return jnp.sin(jnp.broadcast_to(x, (0,))), jnp.sin(jnp.broadcast_to(x, (2,)))

    with running_on("numpy"):
        _, sines = compiled(both)(np.float64(1))
    np.testing.assert_allclose(sines, [np.sin(1)] * 2, rtol=1e-6)
