"""Studies that are made of many intervals."""
