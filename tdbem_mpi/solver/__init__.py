"""A run: the block Toeplitz system, the static start, the time loop and the recorder. Private.

simulation.py puts the parts together, and time_loop.py marches the steps.
"""
