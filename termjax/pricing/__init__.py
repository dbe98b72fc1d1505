"""Instruments, and the transform that prices them."""
