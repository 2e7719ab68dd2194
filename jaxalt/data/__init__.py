"""Reading and validating tables, and the bundled examples."""
