# `mkdocs build` writes the manual to build/site. It needs the extra `docs`.
site_name: degenjax
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also works from a folder
exclude_docs: |
  /_site.py
  __pycache__/
hooks:
  - docs/_site.py

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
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
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            merge_init_into_class: true
            docstring_section_style: list
            filters: public

nav:
  - index.md
  - tutorial.md
  - Guides:
      - control.md
      - layer.md
      - contact.md
      - games.md
      - bilevel.md
      - failures.md
      - migrating.md
      - cones.md
      - either-or.md
      - large-problems.md
      - certificates.md
      - performance.md
  - Reference:
      - reference.md
      - api.md
      - derivatives.md
      - command-line.md
      - problems.md
  - Background:
      - hybrid.md
      - methods.md
      - measurements.md
      - experiments/README.md
      - benchmarks/README.md
      - architecture.md
