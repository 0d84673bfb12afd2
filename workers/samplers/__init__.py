"""Samplers: whatever gives a fine and a coarse value for a level and a sample index."""
