"""Life distributions: the base class, the families, copulas, and their names."""
