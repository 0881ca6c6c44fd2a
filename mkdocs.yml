# `make site`. tools/website.py adds the README, the references and the navigation.
site_name: kinest
site_description: State estimation for small instruments
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open from a folder

hooks:
  - tools/website.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # it would come from the Internet
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - site.css

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [host, shared_models]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
