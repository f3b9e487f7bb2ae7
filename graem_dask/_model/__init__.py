"""Priors, the half-step, the M-step, and Algorithm 1."""
