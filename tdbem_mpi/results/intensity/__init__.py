"""Stress intensity factors, from the jump behind each tip or front."""
