"""The lock's mathematics: match a few frames to a reference stack of the mark."""
