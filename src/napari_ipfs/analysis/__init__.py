"""Shows whether a run stayed in focus."""
