"""What napari shows of a run: its images, its kymographs and their labels."""
