"""The model of Elizalde (2005), with its layout of factors, its stages and its starting values."""
