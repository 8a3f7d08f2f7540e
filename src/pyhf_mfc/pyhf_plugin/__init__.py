"""The method in pyhf's own forms: a test statistic, two calculators, and their ``calctype``."""
