"""The forms in which labs keep their tables. Each is a function from a Table to Observations."""
