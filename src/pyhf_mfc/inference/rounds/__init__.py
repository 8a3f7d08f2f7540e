"""Throwing toys in rounds, until each number is as precise as asked."""
