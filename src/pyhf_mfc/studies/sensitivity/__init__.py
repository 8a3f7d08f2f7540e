"""What an experiment can expect before it looks at its data. Start at ``study.py``."""
