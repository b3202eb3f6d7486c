# The manual as a site. From the root of a clone: mkdocs build --strict -f .ci/site/mkdocs.yml
site_name: torchinvset
site_description: Maximal invariant sets of maps and ODEs as point clouds, in PyTorch
docs_dir: ../../docs
site_dir: ../../build/site
use_directory_urls: false  # so that the links also work when the site is opened from disk

theme:
  name: readthedocs
  navigation_depth: 3
extra_css: [manual.css]
hooks: [hooks.py]

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true  # every result inherits `plot` and `save`
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - own-system.md
      - sections-and-constraints.md
      - large-models.md
      - results.md
      - coverings-and-sweeps.md
      - dynamics.md
      - bifurcations.md
      - Tutorial notebook (download): tutorial.ipynb
  - Running:
      - long-runs.md
      - gpus.md
      - docker.md
      - troubleshooting.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - comparison.md
  - Reference:
      - api.md
      - reference.md
      - file-format.md
      - glossary.md
  - Contributing:
      - architecture.md
