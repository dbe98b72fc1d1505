"""Kalman filters and a smoother for any state-space model with an affine transition."""
