"""Files to workspaces and arrays, with every check of a user's file."""
