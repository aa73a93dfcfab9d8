"""The likelihood, its optimiser, the Fit, covariances and simulation."""
