"""Likelihoods that are compiled by JAX."""
