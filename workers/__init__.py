"""Computes: random streams, models, schemes, payoffs, kernels, user samplers and moments."""
