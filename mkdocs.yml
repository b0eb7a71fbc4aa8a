site_name: nodeflow
site_description: Neural ODEs in PyTorch Lightning, trained with the Adaptive Checkpoint Adjoint method
use_directory_urls: false  # so that site/index.html works without a server
hooks: [.ci/mkdocs_hooks.py]
watch: [README.md, nodeflow]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Home: index.md  # the README
  - Getting started: getting-started.md
  - How ACA works: aca.md
  - Do a job:
      - images.md
      - time-series.md
      - physics.md
      - blocks.md
  - Tune it:
      - solvers.md
      - errors.md
      - compiling.md
  - Look something up:
      - cli.md
      - tables.md
      - checkpoints.md
      - monitoring.md
      - devices.md
      - solver-reference.md
      - torchdiffeq.md
  - API reference:
      - Overview: api/index.md
      - Everyday:
          - api/solving.md
          - api/torchdiffeq.md
          - api/tasks.md
          - api/data.md
          - api/networks.md
      - Less common:
          - api/solver-details.md
          - api/base-classes.md
          - api/training.md
          - api/tables.md
          - api/tools.md
  - Check the claims:
      - performance.md
      - results.md
      - studies.md
  - Change nodeflow:
      - architecture.md
      - extending.md

not_in_nav: /source/

# With --strict, each of these stops the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

# The reader's browser fetches this to typeset the equations. The build needs no network.
extra_javascript: [https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^on_", "!state_dict$"]  # private names, and hooks that only Lightning calls
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            heading_level: 3
