"""`method: scan`: finds the sharpest plane of a Z scan, as in the paper.

`z_scan` takes and evaluates one scan. `method` follows a marker with scans, and searches for it.
"""
