"""The history sum, the first-block solve and the time loop. Private."""
