"""The parts of the script `filipovic_trolle`."""
