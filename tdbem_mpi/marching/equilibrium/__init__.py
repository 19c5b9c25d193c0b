"""The start from static equilibrium. `start.py` is the way in."""
