"""Running one program on many small problems at once, with the problems on the last axis of every array."""
