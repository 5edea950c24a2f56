site_name: cramtorch
site_description: The value of a contextual bandit's learned policy, with a confidence interval.
strict: true
# So that site/index.html can be opened straight from the disk.
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /files/

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Record your own bandit: own-bandit.md
      - Prices, slates and text: actions.md
      - Samplers, and learners outside PyTorch: samplers.md
      - Import a log: importing.md
      - Watch it live: live.md
      - Read the reports: reports.md
      - Use TensorBoard: tensorboard.md
      - Deploy the policy: deploying.md
      - Study, sweep and compare: sweeps.md
      - Simulate your own learner: own-learner.md
      - Use your own table: datasets.md
  - Methods:
      - Estimators: estimators.md
      - The headline: stable.md
      - The mixture: mixture.md
      - Checks: checks.md
      - Diagnostics: diagnostics.md
      - Algorithms: algorithms.md
      - Performance: performance.md
      - Results: results.md
  - Reference:
      - Python API: reference.md
      - Config: config.md
      - The store's format: store.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - Changelog: CHANGELOG.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_section_style: list
            # One entry may describe several arguments, whose types are in the signature.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
