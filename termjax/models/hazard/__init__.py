"""Default intensities beside a known riskless curve: the model, its starting values and its stages."""
