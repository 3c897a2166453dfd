site_name: torch_oasis
theme: readthedocs
extra_css: [tables.css]
nav:
  - Home: index.md
  - choosing.md
  - terms.md
  - troubleshooting.md
  - Tutorials:
      - tutorials/features.md
      - tutorials/lightning.md
      - tutorials/torchrun.md
      - tutorials/table.md
  - How to:
      - methods.md
      - layer.md
      - diverse.md
      - ridge.md
      - novelty.md
      - models.md
      - training.md
      - lightning.md
      - distributed.md
      - command.md
      - migrating.md
  - Reference:
      - api.md
      - data.md
      - files.md
      - how-it-works.md
      - contributing.md
  - Benchmarks:
      - Method and data: benchmarks/index.md
      - benchmarks/speed.md
      - benchmarks/rules.md
      - benchmarks/ridge.md
      - benchmarks/training.md
      - benchmarks/novelty.md
      - benchmarks/diverse.md
      - benchmarks/applications.md
      - benchmarks/ranks.md
      - benchmarks/files.md
      - paper.md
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
