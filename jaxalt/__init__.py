"""Accelerated life testing on JAX. The public interface is `__all__` and the command line."""

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that `jaxalt --help` imports no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
