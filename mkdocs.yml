site_name: mfcbf-jax
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            members_order: source
            separate_signature: true
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - toc: {permalink: true, toc_depth: 3}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
extra_css: [tables.css]
nav:
  - Start: [index.md, tutorial.md, examples.md, glossary.md]
  - From a log to a certificate: [logs.md, positions.md, certificate.md, rehearsal.md]
  - Keeping a robot clear: [guard.md, filter.md, arms.md, manipulation.md, cameras.md, scenes.md, robot.md]
  - In your framework: [gymnasium.md, lerobot.md, ros2.md]
  - Research: [paper.md, method.md, learner.md, reproduce.md, simulation.md, sweeps.md]
  - Evidence: [results.md, benchmarks.md]
  - Reference: [api.md, reference.md, contributing.md]
