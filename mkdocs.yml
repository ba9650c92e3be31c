site_name: torchrisk
site_dir: runs/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            inherited_members: false
            filters: ["!^_"]
            docstring_options: {warnings: false}
not_in_nav: /source/
nav:
  - index.md
  - Start: [tutorial-simulator.md, tutorial-gymnasium.md, tutorial-review.md, coming-from.md]
  - Guides:
      [costs.md, risk.md, limits.md, safety.md, review.md, simulators.md, control.md,
       long-runs.md, tensorboard.md, compiling.md, checkpoints.md, scaling.md, troubleshooting.md]
  - Look up: [methods.md, interface.md, reference.md, benchmarks.md, paper.md, architecture.md]
