# `make site` builds the manual into build/site.
site_name: flatgym
site_dir: build/site
use_directory_urls: false  # so that it opens from disk
exclude_docs: site/
hooks: [docs/site/pages.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Environments:
      - environments.md
      - observations.md
      - conflicts.md
      - conflicts.md
      - masks.md
      - scenarios.md
      - timetables.md
      - engines.md
  - Policies:
      - training.md
      - evaluation.md
      - planners.md
      - optimal.md
      - results.md
      - methods.md
  - Reference:
      - api.md
      - glossary.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/assembled]
          options:
            extensions: [docs/site/reference.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            line_length: 90
