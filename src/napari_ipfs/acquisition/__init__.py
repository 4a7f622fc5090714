"""The guarded microscope, the schedule, the MDA engine and the checks before a run."""
