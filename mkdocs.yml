site_name: stochax
site_description: Sample, integrate or optimise a pure JAX function
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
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
            show_root_toc_entry: false
            show_signature: false
            show_source: false
nav:
  - Start:
      - index.md
      - choosing.md
      - coming-from.md
  - Sample:
      - sampling.md
      - analysis.md
      - constraints.md
      - hierarchies.md
      - approximation.md
      - methods.md
      - long-runs.md
      - many-data-sets.md
      - pure-layer.md
      - exact.md
  - Integrate and optimise:
      - integration.md
      - optimisation.md
      - fitting.md
      - search.md
  - Judge:
      - warnings.md
      - mistakes.md
      - plots.md
      - precision.md
  - Scale:
      - devices.md
      - performance.md
  - Inside:
      - saved-format.md
      - architecture.md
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
