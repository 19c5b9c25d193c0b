"""The operators of three dimensions, on flat triangles."""
