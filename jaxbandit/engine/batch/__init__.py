"""Replaying one run's graph for a block of runs, each in a lane on the last axis."""
