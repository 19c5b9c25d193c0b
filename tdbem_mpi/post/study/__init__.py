"""Aliases only."""  # ALIAS
