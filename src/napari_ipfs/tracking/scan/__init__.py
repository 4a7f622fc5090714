"""`method: scan`: finds the sharpest plane of a Z scan, as in the paper.

`z_scan` takes and evaluates one scan. `method` follows a marker with scans, and searches for it.
"""

from napari_ipfs.tracking.scan.z_scan import Scan, planes_around, scan_to_peak, take_scan

__all__ = ["Scan", "planes_around", "scan_to_peak", "take_scan"]
