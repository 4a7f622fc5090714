"""Shows whether a run stayed in focus."""

from napari_ipfs.analysis.graph import focus_errors
from napari_ipfs.analysis.report.writing import write_report

__all__ = ["focus_errors", "write_report"]
