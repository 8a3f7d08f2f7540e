"""Small tools that every layer uses. Nothing here knows of statistics."""
