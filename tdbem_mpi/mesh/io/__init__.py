"""Bodies in three dimensions from mesh files and drawings. `reading.py` is the way in."""
