site_name: termjax
site_description: Estimate dynamic term-structure models from market quotes
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [scripts/docs_hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: white, accent: indigo}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides: [tutorial.md, premia.md, curves.md, posterior.md, changes.md, policy.md, volatility.md, credit.md, backtest.md, risk.md, batches.md, sensitivities.md, writing-a-model.md, paper.md]
  - Models:
      - Choosing one: models.md
      - models/jsz.md
      - models/real-nominal.md
      - models/policy.md
      - models/dns.md
      - models/afns.md
      - models/shadow-rate.md
      - models/stochastic-volatility.md
      - models/vasicek-and-cir.md
      - models/cascade.md
      - models/hazard.md
      - models/structural.md
      - models/common-factors.md
      - models/credit-liquidity.md
      - models/interbank.md
  - Data: [data.md, bonds.md, observables.md]
  - Fits: [state-space.md, estimation.md, checks.md, after-the-fit.md, referee.md, scenarios.md, report.md, daily.md, files.md, estimate.md, jax.md]
  - Reference:
      - reference/python.md
      - reference/models.md
      - reference/analysis.md
      - reference/plot.md
      - reference/commands.md
      - reference/instruments.md
      - reference/file-formats.md
      - reference/meaning.md
      - reference/batches.md
      - reference/engine.md
  - Evidence: [limits.md, speed.md, validation.md, validation/models.md, validation/inference.md, validation/guides.md]
