"""The virtual pymmcore-plus devices, and the physical state that they share (`Rig`)."""
