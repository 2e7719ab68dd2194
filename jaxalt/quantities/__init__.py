"""What can be asked of a model: lives, reliabilities, forecasts, and questions about modes and readings."""
