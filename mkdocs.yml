site_name: pyomo-private
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [layout.css]
validation:
  anchors: warn
  omitted_files: warn
hooks: [scripts/source_links.py]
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
            show_bases: false
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
exclude_docs: ruff.toml

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

nav:
  - Start:
      - "Cover a demand": index.md
      - "Tutorial": tutorial.md
      - "ε, δ and sensitivity": terms.md
  - Models:
      - "Assign under capacities": capacities.md
      - "Route vehicles": routes.md
      - "Keep a balance": recourse.md
      - "Shares, averages and objectives": shares.md
      - "Use a framework": existing-models.md
  - Data:
      - "Start from a table of people": records.md
      - "Choose a cap": caps.md
      - "Plan every week": again.md
      - "Share a release": releases.md
  - Plans:
      - "Estimate the cost": analysis.md
      - "When there is no plan": no-plan.md
      - "Get a plan approved": approval.md
      - "Choose a solver": solvers.md
      - "Run on many machines": scale.md
  - Reference:
      - "API reference": api.md
      - "Glossary": glossary.md
      - "The guarantee": guarantee.md
      - "Constraints and edits": rows.md
      - "Details and limits": details.md
      - "Price and speed": performance.md
      - "Experiments": experiments.md
      - "File formats": formats.md
      - "Upgrading": upgrading.md
      - "Development": development.md
  - Proofs:
      - "Mechanisms and proofs": mechanisms.md
      - "Many entries and many releases": composition.md
