site_name: graem-dask
site_dir: build/site
theme:
  name: mkdocs
  highlightjs: false # it would come from another host
plugins: [search]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorial-shop.md, tutorial-nightly.md, tutorial.md]
  - How-to guides:
      - install.md
      - summary.md
      - lists.md
      - bad-lists.md
      - serving.md
      - python.md
      - sizing.md
      - orchestrators.md
      - operations.md
      - coming-from.md
  - Reference: [cli.md, api.md, job-file.md, input.md, commands.md, storage.md, glossary.md]
  - Explanation:
      - ranking.md
      - algorithm.md
      - evidence.md
      - nightly.md
      - accuracy.md
      - performance.md
      - paper.md
      - architecture.md
