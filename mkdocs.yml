site_name: napari-ipfs
use_directory_urls: false  # so that the built pages open from a disk, with no server
exclude_docs: |
  *.py
  __pycache__

theme:
  name: material
  font: false  # web fonts would need the network
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search

nav:
  - Start: [index.md, tutorial.md, samples.md]
  - How to:
      - own-microscope.md
      - hardware-lock.md
      - setup.md
      - plates.md
      - running.md
      - report.md
      - export.md
      - scripts.md
      - troubleshooting.md
  - How it works: [lock.md, scan.md, sample.md, architecture.md]
  - Reference: [settings.md, command.md, python.md, virtual-microscope.md, files.md, run-folder.md]
  - benchmarks.md
