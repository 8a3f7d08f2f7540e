"""Text and CSV tables, of events or of binned yields."""
