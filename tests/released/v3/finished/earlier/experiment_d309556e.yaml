sequence:
  stage_positions:
  - {x: 900.0, y: 400.0, z: 1401.4}
  channels:
  - {config: GFP, group: Channel, exposure: 40.0}
  - {config: BF, group: Channel, exposure: 10.0, do_stack: false}
  time_plan: {interval: 600.0, loops: 4}
  z_plan: {range: 4.0, step: 1.0}
markers: []
focus:
  channel: {group: Channel, config: BF, exposure: 10.0}
  z_limits: [1220.0, 1481.0]
  toward_sample: up
  method: lock
  metric: redondo
  normalize: false
  fit_peak: true
  z_range: 5.0
  z_step: 0.5
  watch_interval: 600.0
  max_delay: 30.0
  max_drift: 50.0
  correct_xy: false
  xy_deadband: 0.5
  xy_search_radius: 300.0
  follow_sample:
    channel: GFP
    probe: auto
    max_offset: 10.0
    xy: true
    max_xy_offset: 200.0
    regions: {}
hardware:
  stack_drive_reversed: false
  keep_on: []
  light_switches: []
  sequencing: true
  run_up: 2.0
  park_distance: 50.0
  retract_distance: 0.0
  long_move: 2000.0
  xy_settle_time: 0.1
  z_settle_time: 0.0
  lamp_settle_time: 0.0
  xy_tolerance: 3.0
  z_tolerance: 0.5
  move_timeout: 30.0
  retries: 2
  dead_after: 30.0
binning: {BF: 2}
conditions: {Pos0: 5 µM}
