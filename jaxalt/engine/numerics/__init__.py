"""Special functions, small algebra and quadrature."""
