# A short experiment for the virtual microscope that virtual.cfg loads.
sequence:
  time_plan: {interval: 1, loops: 3}
  stage_positions:
    - {x: 900, y: 400, z: 1401.4}
    - {x: 1300, y: 400, z: 1402.2}
  channels:
    - {group: Channel, config: GFP, exposure: 50}
markers:
  - {x: 0, y: 0, z: 1300}
focus:
  channel: {group: Channel, config: BF, exposure: 10}
  z_limits: [1220, 1480]
  toward_sample: up
