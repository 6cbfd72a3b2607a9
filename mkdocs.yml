site_name: pymim
site_description: Multiple imputation marginalization in Python, cross-checked against R
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
  navigation_depth: 3
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [scripts/runtime_docstrings.py]
            separate_signature: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # the options are **keywords
            show_docstring_other_parameters: false  # reference.md lists them once
            show_source: false
            show_bases: false
            show_root_full_path: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Getting started:
      - index.md
      - installing.md
      - choosing.md
      - r-packages.md
      - upgrading.md
  - Tutorials:
      - A covariate-adjusted trial: tutorial-trial.md
      - A trial with dropout: tutorial-dropout.md
      - An indirect comparison: tutorial-indirect.md
      - A network: tutorial-network.md
      - Moving from rstanarm: tutorial-rstanarm.md
  - How to:
      - Analyse a trial:
          - guide.md
          - data.md
          - plans.md
          - missing-outcomes.md
          - tests.md
      - Analyse other endpoints:
          - survival.md
          - competing-risks.md
          - ordinal.md
      - Use outside evidence:
          - indirect.md
          - published-tables.md
          - reconstruction.md
          - external-controls.md
          - networks.md
          - economic-models.md
      - Test assumptions:
          - sensitivity.md
          - smooths.md
          - measurement-error.md
      - Work with R:
          - coming-from-r.md
          - qc-script.md
  - Methods:
      - method.md
      - priors.md
  - Validation:
      - validation.md
      - simulation.md
      - performance.md
      - Case study: case-study.md
  - Reference:
      - reference.md
      - python.md
      - api.md
      - warnings.md
      - formats.md
      - contributing.md
