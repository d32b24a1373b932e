site_name: stochax
site_description: Sample, integrate or optimise a pure JAX function
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
hooks: [docs/reference/links.py]
extra_css: [reference/style.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference/docstrings.py]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_toc_entry: true
            show_signature: false
            show_source: false
nav:
  - Start:
      - Getting started: index.md
      - choosing.md
      - Coming from other libraries: coming-from.md
  - Bayesian tasks:
      - sampling.md
      - hierarchies.md
      - analysis.md
      - comparing.md
      - curing.md
      - approximation.md
      - many-data-sets.md
      - long-runs.md
  - Numerical tasks:
      - fitting.md
      - optimisation.md
      - search.md
      - integration.md
      - exact.md
  - Topics:
      - constraints.md
      - methods.md
      - plots.md
      - mistakes.md
      - precision.md
      - devices.md
      - pure-layer.md
  - Reference:
      - reference/verbs.md
      - reference/mcmc.md
      - reference/variational.md
      - reference/constraints.md
      - reference/diagnostics.md
      - reference/exact.md
      - reference/distributions.md
      - reference/integration.md
      - reference/optim.md
      - reference/search.md
      - reference/plot.md
      - warnings.md
      - saved-format.md
  - The project:
      - performance.md
      - architecture.md
