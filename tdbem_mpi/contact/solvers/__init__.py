"""Solvers for the contact tractions: semismooth Newton, Uzawa, and inexact Uzawa. Private."""
