site_name: torch_oasis
theme: readthedocs
nav:
  - index.md
  - data.md
  - layer.md
  - methods.md
  - diverse.md
  - ridge.md
  - models.md
  - training.md
  - lightning.md
  - distributed.md
  - command.md
  - files.md
  - migrating.md
  - how-it-works.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/speed.md
      - benchmarks/ranks.md
      - benchmarks/diverse.md
  - paper.md
  - api.md
  - contributing.md
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            inherited_members: true
            docstring_options: { warnings: false }
