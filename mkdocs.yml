site_name: tomokit
site_description: Tomography with unknown view angles
strict: true
use_directory_urls: false # So that the site also opens from the disk.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [docs/site/hooks.py]
exclude_docs: site/

markdown_extensions:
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
          paths: [., plugins]
          options:
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            filters: ["!^_"]

nav:
  - Introduction: index.md
  - Glossary: glossary.md
  - Tutorials:
      - Laboratory or synchrotron CT: real-scan-tutorial.md
      - Tilt series: stacks.md
      - Filaments: filaments.md
      - Tumbling cells and particles: free-motion.md
      - A method of your own: research.md
  - For users:
      - cli.md
      - notebooks.md
      - formats.md
      - preparation.md
      - instruments.md
      - objects.md
      - solvers.md
      - verdict.md
      - files.md
      - cluster.md
  - For researchers:
      - march.md
      - gan.md
      - baselines.md
      - bessel.md
      - simulation.md
      - benchmarks.md
  - For authors of plugins:
      - plugins.md
      - conventions.md
      - parts/solver.md
      - parts/representation.md
      - parts/projector.md
      - parts/angle-model.md
      - priors.md
      - parts/instrument.md
      - parts/reader.md
      - parts/workflow.md
      - architecture.md
  - Reference:
      - api.md
      - reference/running.md
      - reference/parts.md
      - reference/tools.md
