site_name: jaxcal
site_description: Comparative calibration with errors in both instruments
theme:
  name: readthedocs
  highlightjs: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start: [tutorial.md, glossary.md, from-odr.md]
  - Simulate: [simulation.md, estimators.md, gpu.md]
  - Check derivatives: [checking-derivatives.md, transforms.md]
  - Design: [design.md]
  - Calibrate: [fitting.md, covariances.md, intervals.md, warnings.md, assays.md, comparing.md, many.md, multivariate.md]
  - Issue a certificate: [command.md, files.md, reports.md, traceability.md, saving.md]
  - Background: [methods.md, validation.md, performance.md]
  - Look up: [reference.md, upgrading.md]
  - Development: [contributing.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            inherited_members: true
            filters: ["!^_", "!^tree_", "!^extended$"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
