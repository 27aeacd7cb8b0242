"""Baselines that see a context before each choice."""
