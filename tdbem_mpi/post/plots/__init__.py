"""Pictures of a result. Each `draw_` function fills one Matplotlib Axes. Private.

Pictures of bodies in three dimensions.
"""
