"""Fits of a batch of data sets at once, for likelihoods that are written in Python or in JAX.

``fitter.py`` says in which order the other files come into play. Throughout, the *cost* is
-2 ln L, so a change of 1 is a standard deviation. A *scale* is a rough standard deviation of one
parameter with the others held fixed. Nobody has stated it, so it is measured.
"""
