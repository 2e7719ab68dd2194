"""The tables that give a NumPy function for each of JAX's primitives.

A rule takes the `Operands`, and the primitive's parameters by name. It returns a function of the operands' arrays. A
parameter that the rule does not name makes the trace unsupported. The function must pickle, so it is no closure.
"""
