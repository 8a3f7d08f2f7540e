"""pyhf models: their parameters, their checks, and their compiled or generic fits."""
