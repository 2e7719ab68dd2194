"""A data set: its rows, and the stresses that they were under."""
