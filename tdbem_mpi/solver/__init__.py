"""The history sum, the first-block solve and the time loop. Private.

The start from static equilibrium. `start.py` is the way in.
"""
