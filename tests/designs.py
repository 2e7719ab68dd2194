"""Models and plans that several test files use, so that they share compiled code."""

import numpy as np

import jaxalt as alt

WEIBULL = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")])
TRUTH = {"intercept": -12.0, "temp_c": 0.62, "shape": 2.0}
SMALL = alt.Plan(alt.Group(8, {"temp_c": t}, alt.TypeI(1200)) for t in (80, 100, 120))
B10 = alt.Quantile(0.1, {"temp_c": 40})
MOTOR_B10 = alt.Quantile(0.1, {"temp_c": 130})
EXPONENTIAL = alt.Model(alt.Exponential())
MOTOR_FLAGS = "motorettes.csv --life weibull --stress temp_c=arrhenius --use temp_c=130"
PLAN_FILE = """
seed = 1
replicates = 300
life = "weibull"
stress = { temp_c = "arrhenius" }
truth = { intercept = -12.0, temp_c = 0.62, shape = 2.0 }
use = { temp_c = 40 }
quantiles = [0.1]
""" + "".join(
    f'[[groups]]\nn = 8\nstress = {{ temp_c = {t} }}\ncensoring = {{ scheme = "type-1", time = 1200 }}\n'
    for t in (80, 100, 120)
)


def table(time, failed, **columns):
    return alt.read({"time": time, "status": np.where(failed, "failed", "censored"), **columns})


def step(time, before, after, column="voltage"):
    return alt.Profile([0, time, time], {column: [before, before, after]})
