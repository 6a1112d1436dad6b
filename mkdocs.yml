site_name: jaxdcop
site_description: Dynamic constrained optimization in JAX
strict: true
hooks: [tools/site_hooks.py]
watch: [README.md, jaxdcop, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # web fonts would need a network
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [assets/site.css]
extra:
  # The offline plugin would fetch such a script from the network, unless one of this name is listed.
  polyfills: [assets/iframe-worker.js]

plugins:
  - search
  - offline
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false # the settings of a solver's part are its fields
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

# tools/site_hooks.py makes index.md, the notebooks' pages, and the pages of the reference that are not in docs/.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Batches:
      - guides/batches.md
      - guides/studies.md
      - guides/extending.md
      - guides/derivatives.md
      - guides/hardware.md
  - Problems and solvers:
      - guides/solvers.md
      - guides/models.md
      - guides/debugging.md
      - guides/simulators.md
      - guides/tracking.md
      - guides/migrating.md
  - Notebooks:
      - notebooks/1-tour.md
      - notebooks/2-an-experiment.md
      - notebooks/3-a-layer.md
      - notebooks/4-power-dispatch.md
      - notebooks/5-control.md
      - notebooks/6-a-simulator.md
      - notebooks/7-the-move.md
  - Methods and measurements:
      - methods/solvers.md
      - methods/certificate.md
      - methods/paper.md
      - methods/baselines.md
      - methods/benchmarks.md
      - methods/measures.md
      - methods/quality.md
      - methods/speed.md
      - methods/architecture.md
      - methods/bibliography.md
  - Reference:
      - glossary.md
      - api.md
      - reference/solving.md
      - reference/settings.md
      - reference/parts.md
      - reference/tracking.md
      - reference/studies.md
      - reference/benchmarks.md
      - reference/analysis.md
      - reference/extending.md
      - reference/commands.md
      - reference/formats.md
      - changelog.md
