site_name: coast_spark
site_description: Segments of people from logs and rankings, on Spark or in process
site_dir: out/site
use_directory_urls: false

theme:
  name: mkdocs
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
  - Read data:
      - logs.md
      - input.md
  - Find segments:
      - groups.md
      - tree.md
      - attributes.md
      - families.md
      - trust.md
  - Use them:
      - acting.md
      - reports.md
      - analysis.md
      - scoring.md
      - mlflow.md
  - Operate:
      - nightly.md
      - updates.md
      - clusters.md
      - databricks.md
      - storage.md
      - releases.md
  - Look up:
      - reference.md
      - performance.md
      - quality.md
      - experiments.md
      - contributing.md
      - architecture.md
