"""The Neyman construction, on arrays. Nothing here knows of models, fits or files."""
