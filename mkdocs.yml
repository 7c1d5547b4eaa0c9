site_name: pymc-skewt
site_description: Multivariate skew-t distributions and their mixtures, for PyMC and scikit-learn
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 3
use_directory_urls: false
extra_css: [style.css]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mathml.py]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Mixtures:
      - Clustering: clustering.md
      - Cytometry: cytometry.md
      - Classification: classification.md
      - Your data: data.md
      - Gaps, limits and labels: partly-known.md
      - Intervals, quantiles and pipelines: predictions.md
      - Choosing the model yourself: fitting.md
      - Saved fits: saved-fits.md
  - PyMC:
      - How sure is a fit?: bayesian.md
      - Comparing shares: shares.md
      - Your own PyMC models: own-models.md
      - Distributions: distributions.md
  - Reference:
      - Against other packages: comparison.md
      - Coming from R: from-r.md
      - Performance: performance.md
      - How the automatic fit searches: search.md
      - Posteriors: posteriors.md
      - Numerical methods: numerics.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Papers to cite: citing.md
  - API: api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc
  - pymdownx.arithmatex:
      generic: true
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
