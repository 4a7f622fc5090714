"""The state and the actions that the three docks share. Nothing here is a widget.

`Session` owns one of each controller for a viewer. The docks reach a device only through
`DeviceQueue`, which refuses jobs while a run is using the microscope. They draw one frozen `State`.
"""
