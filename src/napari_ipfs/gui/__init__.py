"""The napari plugin: docks, layers, the reader and sample data."""
