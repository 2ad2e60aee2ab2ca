site_name: zfit-legendre-bump
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  anchors: warn
markdown_extensions:
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: true
      allow_errors: false
      include_source: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: index.md
  - install.md
  - Tutorials:
      - From events to a published limit: tutorial.ipynb
      - Converting a zfit analysis: conversion.ipynb
  - Guides:
      - wide-model.md
      - flags.md
      - review.md
      - questions.md
      - analysis.md
      - zfit.md
      - files.md
      - toml.md
      - clusters.md
  - Method and evidence:
      - method.md
      - statistics.md
      - spectra.md
      - paper.md
      - speed.md
  - Reference:
      - reference.md
      - api.md
      - releases.md
      - architecture.md
