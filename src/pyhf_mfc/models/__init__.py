"""Likelihoods behind one protocol. Nothing here knows of confidence levels."""
