"""CLs from toys: its limits, and its value at one signal."""
