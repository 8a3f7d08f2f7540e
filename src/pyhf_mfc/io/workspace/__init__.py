"""pyhf workspaces: loading and patching them, checking them, and building them from samples."""
