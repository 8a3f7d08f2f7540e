"""Tests of a user's model: of the whole protocol, and of its sampler."""
