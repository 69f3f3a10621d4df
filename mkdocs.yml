site_name: emubench
site_description: A benchmark and leaderboard for machine-learned climate emulators
site_dir: manual
strict: true
use_directory_urls: false

exclude_docs: "*.py"

validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true, cache: false}
  - mkdocstrings:
      handlers:
        python:
          paths: [harness, baselines, leaderboard]
          options:
            docstring_options: {warn_missing_types: false}
            extensions: [docs/griffe_exports.py]
            filters: ["!^_", "!^model_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorial: tutorial.ipynb
  - Submitters:
      - notebooks.md
      - submitting.md
      - predictions.md
      - participating.md
      - commands.md
  - Benchmarks:
      - aerosol-optics.md
      - climate-monthly.md
      - ensembles.md
      - climatebench.md
      - climart.md
      - climsim.md
  - Boards:
      - leaderboard.md
      - statistics.md
  - Baselines:
      - baselines.md
      - baselines-monthly.md
      - baselines-climatebench.md
      - search.md
      - claims.md
  - Organisers:
      - organising.md
      - own-data.md
      - hosting.md
      - isolation.md
      - cluster.md
  - Reference:
      - python-api.md
      - reference.md
      - formats.md
      - performance.md
  - Contributors:
      - contributing.md
      - scores.md
      - new-reader.md
