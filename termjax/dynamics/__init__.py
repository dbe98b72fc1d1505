"""Equations of the state: drift, diffusion and jumps, their moments, and their paths."""
