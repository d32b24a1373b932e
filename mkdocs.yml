site_name: stochax
site_description: Sample, integrate or optimise a pure JAX function
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
hooks: [docs/reference/hooks.py]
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
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            heading_level: 1
            group_by_category: false
            show_labels: false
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
      - latent.md
      - modes.md
      - discrete.md
      - solvers.md
      - analysis.md
      - comparing.md
      - curing.md
      - approximation.md
      - many-data-sets.md
      - under-jit.md
      - long-runs.md
      - budgets.md
      - many-chains.md
  - Numerical tasks:
      - fitting.md
      - optimisation.md
      - search.md
      - integration.md
      - exact.md
      - textbook.md
  - Topics:
      - constraints.md
      - methods.md
      - plots.md
      - mistakes.md
      - precision.md
      - devices.md
      - pure-layer.md
  - Reference:
      - Main functions: reference/verbs.md
      - sx.mcmc: reference/mcmc.md
      - sx.variational: reference/variational.md
      - sx.constraints: reference/constraints.md
      - sx.diagnostics: reference/diagnostics.md
      - sx.exact: reference/exact.md
      - sx.distributions: reference/distributions.md
      - sx.integration: reference/integration.md
      - sx.optim: reference/optim.md
      - sx.search: reference/search.md
      - sx.plot: reference/plot.md
      - warnings.md
      - saved-format.md
  - The project:
      - performance.md
      - architecture.md
