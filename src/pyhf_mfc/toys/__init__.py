"""Throwing and fitting toys, weighting them, and storing them. Three terms run through it:

* A *node* is a value of the signal s at which toys are thrown.
* A *knot* is a value of s at which every toy is fitted, wherever it was thrown. Its curve R'(s) is
  interpolated between the knots, as a spline is.
* The *pool* is the toys of all nodes together. With weights, each of them counts at every s.
"""
