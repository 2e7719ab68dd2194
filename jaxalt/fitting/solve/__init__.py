"""From data sets to maxima and their verdicts, as arrays."""
