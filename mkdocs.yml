site_name: pymc-skewt
site_description: Multivariate skew-t distributions and their mixtures, for PyMC and scikit-learn
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 3
use_directory_urls: false
extra_css: [style.css]
exclude_docs: "*.py"

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guide:
      - Distributions: distributions.md
      - Fitting: fitting.md
      - Bayesian workflow: bayesian.md
      - Your own PyMC models: own-models.md
      - Saved fits: saved-fits.md
      - Coming from R: from-r.md
  - Internals:
      - Numerical methods: numerics.md
      - Performance: performance.md
      - Architecture: architecture.md
  - API: api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
