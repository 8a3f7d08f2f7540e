"""Workspaces and signal hypotheses in a tar or zip archive, as HEPData serves them."""
