"""The page of `jaxalt app`. `serving` is the server, and imports no JAX. `working` runs in its worker processes."""
