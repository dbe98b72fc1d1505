"""The canonical Gaussian model of Joslin, Singleton and Zhu, and its starting values."""
