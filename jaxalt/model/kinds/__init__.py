"""The kinds of model. Each keeps the contract, and most wrap another."""
