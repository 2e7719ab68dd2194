"""The interval methods by name.

To add one, write its class in a file of its own (see `contract`), and give it a line here. Its name also goes in
`support/names.py`, where the command line reads it without importing JAX.
"""

from jaxalt.fitting.intervals.adjusting import Adjusted
from jaxalt.fitting.intervals.bootstrap import BiasCorrectedAccelerated, BootstrapT, Calibrated, Percentile
from jaxalt.fitting.intervals.contract import IntervalMethod
from jaxalt.fitting.intervals.exact import Exact
from jaxalt.fitting.intervals.likelihood_ratio import LikelihoodRatio
from jaxalt.fitting.intervals.wald import Wald
from jaxalt.support.errors import unknown
from jaxalt.support.names import METHODS, RESAMPLING_METHODS

INTERVAL_METHODS: dict[str, IntervalMethod] = {
    "wald": Wald(),
    "profile": LikelihoodRatio(),
    "adjusted": Adjusted(),
    "exact": Exact(),
    "calibrated": Calibrated(),
    "bootstrap": Percentile(),
    "bootstrap-t": BootstrapT(),
    "bca": BiasCorrectedAccelerated(),
}

assert set(INTERVAL_METHODS) == set(METHODS), "support/names.py must list the same interval methods"
assert {name for name, method in INTERVAL_METHODS.items() if method.resamples} == set(RESAMPLING_METHODS), (
    "support/names.py must agree on which interval methods resample"
)


def method_named(name: str) -> IntervalMethod:
    if name not in INTERVAL_METHODS:
        raise unknown("interval method", name, METHODS)
    return INTERVAL_METHODS[name]
