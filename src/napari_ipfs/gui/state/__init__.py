"""What the three docks share. Nothing here is a widget."""
