"""What every kind of model must pass."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxalt as alt
from tests.kinds import CONSTANT, CYCLE, KINDS, Kumaraswamy, cases
from tests.ways import running_on


@pytest.fixture(scope="module", params=cases(KINDS))
def kind(request):
    # The traces of all the kinds together would fill several gigabytes.
    jax.clear_caches()
    return KINDS[request.param]


@pytest.mark.parametrize("way", ["numpy", pytest.param("xla", marks=pytest.mark.slow)])
@pytest.mark.parametrize("how", ["mild", pytest.param("extreme", marks=pytest.mark.slow)])
def test_it_agrees_with_itself(kind, how, way):
    parameters = kind.truth | kind.extreme if how == "extreme" else kind.truth
    with running_on(way):
        found = alt.check_model(kind.model, parameters, kind.at).to_dict()
    assert found["passed"], found["warnings"]
    assert len(found["checks"]) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["modes", "dependent modes", "modes with thresholds", "mixture", "batches", "one effect"]
)
def test_it_agrees_with_itself_in_cycles(name):
    assert not alt.check_model(KINDS[name].model, KINDS[name].truth, CYCLE).warnings


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="A limit that docs/degradation.md states: the quadrature expects a peak.")
def test_units_that_are_used_up_before_their_first_reading_are_integrated_well():
    kind = KINDS["kinetic changes"]
    assert not alt.check_model(kind.model, kind.truth | {"order": 0.3, "scale.sd": 1.5}, kind.at).warnings


class Sound(alt.Life):
    shapes: ClassVar = {"shape": 2.0}

    def log_survival(self, z, shape):
        return -jnp.exp(shape * z)


class DensityOfTime(Sound):
    def log_density(self, z, shape):
        return jnp.log(shape) + (shape - 1) * z - jnp.exp(shape * z)


class WrongInverse(Sound):
    def log_exposure_at(self, hazard, shape):
        return jnp.log(hazard) * shape


class WrongMean(Sound):
    def log_mean(self, shape):
        return 0 * shape


class SmoothHazard(alt.Life):
    shapes: ClassVar = {"shape": 0.7}

    def hazard(self, exposure, shape):
        return shape * exposure ** (shape - 1)


class KinkedHazard(alt.Life):
    def hazard(self, exposure):
        return 0.2 + jnp.maximum(exposure - 1, 0)


class WrongCdf(Sound):
    def log_cdf(self, z, shape):
        return -jnp.logaddexp(0, -shape * z)


@pytest.mark.parametrize(
    ("life", "failures"),
    [
        (Sound(), []),
        (Kumaraswamy(), []),
        (DensityOfTime(), ["density", "score"]),
        (WrongInverse(), ["quantiles", "simulated"]),
        (WrongMean(), ["mean is"]),
        (SmoothHazard(), []),
        (KinkedHazard(), ["cumulative_hazard"]),
        (WrongCdf(), ["add up"]),
    ],
)
def test_the_checker_finds_each_kind_of_slip(life, failures):
    warnings = " ".join(alt.check_model(life).warnings)
    assert bool(warnings) == bool(failures)
    assert all(word in warnings for word in failures), warnings


def test_the_checker_asks_for_what_it_cannot_guess():
    with pytest.raises(alt.InputError, match="intercept, load, shape"):
        alt.check_model(KINDS["plain"].model, at=CONSTANT)
    assert np.isfinite(alt.check_model(KINDS["custom"].model, at=CONSTANT).to_dict()["checks"][0]["error"])
