"""The dataset, and the ways of showing it."""
