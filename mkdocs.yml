site_name: pcn_dist
site_description: Train PyTorch models by predictive coding
strict: true
use_directory_urls: false  # so that site/index.html works with no server
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /examples/
  /benchmarks.md
hooks: [docs/mkdocs_hooks.py]
extra_css: [style.css]
watch: [README.md, CONTRIBUTING.md, benchmarks/README.md, examples, pcn_dist]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would need a network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/griffe_examples.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - concepts.md
  - Guides:
      - loss.md
      - inference.md
      - python.md
      - quick-start.md
      - study.md
      - pretrained.md
      - data.md
      - cluster.md
      - large-models.md
      - stages.md
      - extending.md
  - Reference:
      - algorithm.md
      - config.md
      - api.md
  - Measurements:
      - results.md
      - performance.md
  - Development:
      - architecture.md
      - contributing.md
