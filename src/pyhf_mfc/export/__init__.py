"""Saved results as what a paper needs: a HEPData submission, and a LaTeX table."""
