"""Newton's method, L-BFGS, the search for a global maximum, and roots."""
