"""The napari plugin. It is the only package that imports Qt or napari.

From the top layer to the bottom: `plugin` holds the entry points, `docks` the three docks, and
`controllers` their shared state. `drift_plot` and `viewer` show a run, and read only its folder.
`widgets` and `workers` are general Qt tools. `workers.job_queue` explains the docks' actions.
"""
