"""The stored format, and checkpoints. Private."""
