site_name: dagrad
site_description: Differentiable data assimilation in JAX
copyright: Copyright the dagrad developers. Apache License 2.0.
strict: true
exclude_docs: tools/
hooks: [docs/tools/site.py]
watch: [notebooks, CONTRIBUTING.md]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: blue }
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/extension.py]
            filters: public
            members_order: alphabetical
            group_by_category: false
            summary: { classes: true, functions: true }
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

nav:
  - Start:
      - index.md
      - tutorial.md
      - guides/methods.md
      - coming-from.md
      - faq.md
  - Guides:
      - Describe a problem:
          - guides/problems.md
          - guides/tables.md
          - guides/covariances.md
          - guides/models.md
          - guides/states.md
          - guides/outside-models.md
      - Solve it:
          - guides/analyses.md
          - guides/uncertainty.md
          - guides/errors.md
          - guides/filters.md
          - guides/ensembles.md
          - guides/inverse-problems.md
          - guides/twins.md
      - Real reports:
          - guides/reports.md
          - guides/cycling.md
          - guides/files.md
          - guides/weather.md
      - Learning:
          - guides/learning.md
          - guides/generative.md
          - guides/pytorch.md
      - Hand-coded adjoints:
          - guides/adjoints.md
          - guides/fortran.md
      - Go further:
          - guides/extending.md
          - guides/accelerators.md
  - Explanations:
      - explanations/analysis.md
      - explanations/variational.md
      - explanations/filters.md
      - explanations/accuracy.md
      - notation.md
      - bibliography.md
  - Notebooks:
      - notebooks.md
      - notebooks/1_bayes_and_blue.md
      - notebooks/2_structure_functions.md
      - notebooks/3_four_dimensional_var.md
      - notebooks/4_ghil_kalman_filter.md
      - notebooks/5_ensembles_and_particles.md
      - notebooks/6_fortran_adjoint.md
      - notebooks/7_learning.md
      - notebooks/8_atmosphere.md
      - notebooks/9_reanalysis.md
      - notebooks/10_learned_solver.md
      - notebooks/11_weather.md
  - Reference:
      - reference/index.md
      - reference/commands.md
      - reference/formats.md
      - reference/dagrad.md
      - reference/adjoint.md
      - reference/analysis.md
      - reference/covariance.md
      - reference/diagnostics.md
      - reference/experiments.md
      - reference/filters.md
      - reference/grids.md
      - reference/io.md
      - reference/learning.md
      - reference/linalg.md
      - reference/models.md
      - reference/observations.md
      - reference/plot.md
  - Results:
      - benchmarks.md
      - speed.md
      - data.md
  - Contributing:
      - contributing.md
      - architecture.md
