"""Answers from the draws of a posterior."""
