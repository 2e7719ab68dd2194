"""Plans, censoring schemes, the simulator and expected information."""
