"""Follows each position's own sample, as a bounded offset on top of the markers.

`offset` keeps each offset right when the markers are lost or return. `probe` takes a few frames
where the run takes no stack, and `search` finds a sample whose Z is only roughly known. The
estimator itself is in `focus.sample`.
"""
