name: napari-ipfs
display_name: iPFS
visibility: public
categories: [Acquisition]
contributions:
  commands:
    - id: napari-ipfs.set_up
      title: Set up a time-lapse
      python_name: napari_ipfs.gui.plugin.launcher:SetUpLauncher
    - id: napari-ipfs.markers
      title: Pick markers
      python_name: napari_ipfs.gui.docks.markers.dock:MarkersDock
    - id: napari-ipfs.parameters
      title: Choose the channels and the times
      python_name: napari_ipfs.gui.docks.parameters.dock:ParametersDock
    - id: napari-ipfs.drift
      title: Run and watch a tracked time-lapse
      python_name: napari_ipfs.gui.docks.drift.dock:DriftDock
    - id: napari-ipfs.get_reader
      title: Open a run folder
      python_name: napari_ipfs.gui.plugin.reader:get_reader
    - id: napari-ipfs.make_sample_data
      title: Simulate a tracked time-lapse
      python_name: napari_ipfs.gui.plugin.demo:make_sample_data
  widgets:
    - command: napari-ipfs.set_up
      display_name: Set up a time-lapse
    - command: napari-ipfs.markers
      display_name: Markers
    - command: napari-ipfs.parameters
      display_name: iPFS parameters
    - command: napari-ipfs.drift
      display_name: Drift tracking
  readers:
    - command: napari-ipfs.get_reader
      accepts_directories: true
      filename_patterns: ["*"]
  sample_data:
    - command: napari-ipfs.make_sample_data
      key: time-lapse
      display_name: Tracked time-lapse (simulated)
