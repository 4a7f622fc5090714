"""The parts of a run that is under way.

`run_session` takes the microscope and the folder. The loop builds the other parts: `schedule`
(when), `positions`, `hardware_lock_policy` and `sample_focus` (where), `frames` (taking and
storing), `image_checks`, `jumps` and `xy_drift` (warning), `marker_log` and `notice_log`
(recording), and `pause` and `edit_queue` (the user's actions). What they remember changes only
through `state`, which a resume replays once `resume` has checked the microscope.
"""
