"""The command line. It handles arguments, and nothing else."""
