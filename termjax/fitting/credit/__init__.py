"""Probabilities of default for one issuer or many, with every choice made."""
