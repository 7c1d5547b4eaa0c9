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
  - Start:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
  - Guides:
      - Clustering: clustering.md
      - Regressions: regressions.md
      - Studies of many samples: studies.md
      - Comparing shares: shares.md
      - Gaps, limits and labels: partly-known.md
      - Intervals, quantiles and pipelines: predictions.md
      - Classification: classification.md
      - How sure is a fit?: bayesian.md
      - Your own PyMC model: own-models.md
  - Reference:
      - Your data: data.md
      - Choosing the model yourself: fitting.md
      - Distributions: distributions.md
      - Posteriors: posteriors.md
      - Saved fits: saved-fits.md
      - Coming from R: from-r.md
      - API: api.md
  - Methods and measurements:
      - How the automatic fit searches: search.md
      - Numerical methods: numerics.md
      - Against other packages: comparison.md
      - Cytometry benchmarks: cytometry.md
      - Performance: performance.md
      - Papers to cite: citing.md
  - Contribute:
      - Contributing: contributing.md
      - Architecture: architecture.md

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
