"""The element pairs of two dimensions. Private."""
