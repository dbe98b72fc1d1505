"""Many fits at once: `fit_many`, where it runs, its folder, and the studies built on it."""
