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
  - tutorial.md
  - concepts.md
  - Topics:
      - operations.md
      - sampling.md
      - transforms.md
      - calculus.md
      - solvers.md
      - differential.md
      - eigenstates.md
      - evolution.md
      - equations.md
      - vertices.md
      - diagrams.md
      - materials.md
      - parquet.md
      - flex.md
      - contour.md
      - patches.md
      - cluster.md
      - trees.md
      - backends.md
      - files.md
      - triqs.md
      - itensor.md
      - plots.md
  - paper.md
  - performance.md
  - architecture.md
  - algorithms.md
  - api.md
