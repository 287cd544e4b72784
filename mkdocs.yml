site_name: torchbank
site_description: Nonuniform, learnable, exactly invertible FFT filter banks for PyTorch
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Guide:
      - front-ends.md
      - cqt.md
      - banks.md
      - filters.md
      - networks.md
      - real-time.md
      - command-line.md
      - examples.md
  - Reference:
      - mathematics.md
      - benchmarks.md
      - limits.md
      - architecture.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
