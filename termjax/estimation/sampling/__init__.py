"""The posterior of a fit: its density, its peaks, and the chains that sample it."""
