"""Cracks: open lines and surfaces inside a body, whose nodes carry the jump of the displacement.

Stress intensity factors, from the jump behind each tip or front.
"""
