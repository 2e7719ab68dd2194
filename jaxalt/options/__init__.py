"""Every option, declared once. Flags and plan-file keys are made from these. Nothing here imports JAX or NumPy."""
