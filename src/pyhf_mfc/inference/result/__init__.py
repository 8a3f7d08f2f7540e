"""What users get: the result, its belt and its warnings."""
