site_name: qttnet
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - docs/tools/pages.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: false
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - gallery.md
  - Start:
      - tutorial.md
      - choosing.md
      - concepts.md
      - itensor.md
  - Many-body problems:
      - solvers.md
      - diagrams.md
      - flex.md
      - vertices.md
      - parquet.md
      - contour.md
      - equations.md
  - Differential equations:
      - differential.md
  - Working with functions:
      - sampling.md
      - operations.md
      - transforms.md
      - plots.md
      - files.md
  - Scaling up:
      - patches.md
      - trees.md
  - Inside:
      - performance.md
      - paper.md
      - architecture.md
      - algorithms.md
      - bibliography.md
  - api.md
