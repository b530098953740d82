site_name: demcompare
site_description: How accurate is a digital elevation model?
site_dir: build/site
strict: true
# So that the site also opens from a folder.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Guides:
      - guides/accept.md
      - guides/validate.md
      - guides/choose.md
      - guides/coregister.md
      - guides/change.md
      - guides/stereo.md
      - guides/series.md
      - guides/cluster.md
      - guides/study.md
      - reading.md
      - migrating.md
  - Using it:
      - commands.md
      - python.md
      - inputs.md
      - stores.md
      - outputs.md
      - report.md
      - review.md
      - view.md
      - groups.md
      - clusters.md
  - How it works:
      - methods.md
      - biases.md
      - accept.md
      - artefacts.md
      - water.md
      - standards.md
      - rank.md
      - change.md
      - series.md
      - horizontal.md
      - ground.md
  - Reference:
      - reference/flags.md
      - Python API: reference/api.md
      - reference/keys.md
      - reference/warnings.md
      - limits.md
      - performance.md
      - architecture.md
