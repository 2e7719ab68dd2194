"""Plans, censoring schemes, simulation, expected information and plan optimisation."""
