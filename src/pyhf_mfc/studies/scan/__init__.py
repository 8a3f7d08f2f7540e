"""One interval for each signal hypothesis."""
