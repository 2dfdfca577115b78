site_name: dopf
site_description: Learn optimal-power-flow policies end to end in JAX.
strict: true
exclude_docs: tools/
hooks: [docs/tools/pages.py]
validation: { anchors: warn, omitted_files: warn }
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [griffe_sphinx]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: { warnings: false }
nav:
  - index.md
  - Guides: [tutorial.md, compare.md, own-feeder.md, planning.md, write-a-policy.md, scaling.md]
  - Methods: [baselines.md, local-feedback.md, safe-proxy.md, mpc.md, safe-all-day.md, dual-gnn.md, robust-dispatch.md, anm.md, consensus.md]
  - Building blocks: [power-flow.md, devices.md, opf.md, native-layer.md, convex-layer.md, gymnasium.md]
  - Reference: [runs.md, configuration.md, network-formats.md, equipment.md, series-formats.md, data.md, api.md]
  - benchmarks.md
  - architecture.md
