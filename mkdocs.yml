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
  - pymdownx.snippets: {check_paths: true, base_path: [!relative $config_dir]}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true

nav:
  - index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - own-microscope.md
      - plates.md
      - hardware-lock.md
      - alerts.md
      - scripts.md
      - troubleshooting.md
  - How it works:
      - lock.md
      - sample.md
      - several-markers.md
      - scan.md
      - limits.md
  - Reference:
      - The plugin: [plugin.md, viewing.md]
      - A run: [running.md, report.md, hardware.md, calibration.md, windows.md]
      - settings.md
      - command.md
      - Python: [python.md, api.md, virtual-microscope.md]
      - Formats: [files.md, run-folder.md]
      - benchmarks.md
      - glossary.md
  - Development:
      - Contributing: contributing.md
      - architecture.md
