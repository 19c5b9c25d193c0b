"""The parts of reproduce_paper.py: a module for each example, and what they share."""
