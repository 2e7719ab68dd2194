"""Lives, relations, profiles, exposure, the likelihood and quantities: pure JAX, no I/O."""
