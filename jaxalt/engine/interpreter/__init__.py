"""Running a JAX trace with NumPy, which answers a small job before XLA could have compiled it.

Every array here has one axis more than JAX gives it. That last axis holds the lanes: independent items that go through
the same steps side by side. Its length is the number of lanes, or 1 for a value that they all share.

`translation` turns a trace into `blocks` of NumPy calls by the tables in `rules`, and `control` runs the loops and
branches. Traced code may help through `marks`.
"""
