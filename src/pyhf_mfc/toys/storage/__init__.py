"""The toys that users hold, and their file."""
