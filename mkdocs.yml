site_name: gpytorch_lc
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [tables.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: false
            separate_signature: true
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: index.md
  - Guide:
      - Fit and predict: guide/start.md
      - Inputs: guide/inputs.md
      - Kernels: guide/kernels.md
      - Kriging: guide/spatial.md
      - Averages, slopes and designs: guide/functionals.md
      - BoTorch: guide/botorch.md
      - Ax: guide/ax.md
      - scikit-learn: guide/sklearn.md
      - Streams and Dask: guide/large_data.md
      - GPUs: guide/gpu.md
      - Troubleshooting: guide/troubleshooting.md
  - Reference:
      - Tolerance and limits: tolerance.md
      - Benchmarks: benchmarks.md
      - API: api.md
      - Docstrings: reference/docstrings.md
      - Input rules: reference/inputs.md
      - Models: reference/models.md
      - Routes and files: reference/routes.md
      - Fitting: reference/fitting.md
      - BoTorch wrapper: reference/botorch.md
      - Operators: reference/operators.md
      - Solvers: reference/solvers.md
      - Sparse models: reference/sparse.md
      - The papers' objects: reference/theory.md
      - Architecture: architecture.md
