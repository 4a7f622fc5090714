"""The Markers dock: looking, moving, and picking markers and positions."""
