"""Where to throw toys, running them, the weighted pool and its file."""
