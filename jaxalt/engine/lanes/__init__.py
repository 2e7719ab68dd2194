"""Running one program on many small problems at once, a problem to a lane."""
