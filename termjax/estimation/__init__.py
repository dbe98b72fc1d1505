"""From a model and a panel to estimates: likelihood, stages, optimiser and covariance."""
