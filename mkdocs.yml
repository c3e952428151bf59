site_name: bunchreg
site_description: Causal inference when a variable piles up at one value
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey
extra_css: [style.css]
extra_javascript: [playground.js]
hooks: [tools/site_hooks.py]
watch: [bunchreg, datasets, vignettes]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - def_list
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
            extensions: ["tools/site_hooks.py:SharedKeywords"]
            filters: ["!^_"]
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
nav:
  - The idea: index.md
  - Installing: install.md
  - Glossary: glossary.md
  - Methods:
      - Exogeneity test: exogeneity.md
      - Correction: correction.md
      - Choosing a first step: first-steps.md
      - Does it work on real data?: real-data.md
      - Bounds: bounds.md
      - Average marginal effects: ame.md
      - Selection: selection.md
      - Decompositions: decompositions.md
      - Sign test: sign-test.md
  - Using it:
      - Formulas and data: formulas.md
      - Standard errors: inference.md
      - Large data: large-data.md
      - Warnings and notes: warnings.md
      - Results, tables and plots: results.md
      - Saving results: saving.md
      - From Stata or R: from-stata-or-r.md
  - A course:
      - Notebooks: gallery.md
      - Exercises: exercises.md
  - Reference:
      - Functions: api/functions.md
      - Result classes: api/results.md
      - Data and the papers' tables: datasets/README.md
      - Technical details: details.md
      - Departures from the papers: departures.md
      - When can I trust it?: accuracy.md
      - The evidence: evidence.md
      - How long will it take?: performance.md
      - Limits: limits.md
      - Citing: citing.md
      - Changelog: CHANGELOG.md
      - Architecture: architecture.md
not_in_nav: |
  vignettes/*
  datasets/*
