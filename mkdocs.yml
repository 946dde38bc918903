site_name: pyomo-private
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Start:
      - "Tutorial": tutorial.md
      - "ε, δ and sensitivity": terms.md
      - "The guarantee": guarantee.md
      - "Which way in?": ways-in.md
  - Guides:
      - "From a table of people": records.md
      - "Models that you already have": existing-models.md
      - "Which rows can use private data": rows.md
      - "Assign under capacities": capacities.md
      - "Equalities and recourse": recourse.md
      - "Solvers": solvers.md
      - "When there is no plan": no-plan.md
      - "Release once": releases.md
      - "Planning again and again": again.md
      - "Across processes and machines": scale.md
      - "What privacy costs": analysis.md
  - Reference:
      - "API reference": api.md
      - "Mechanisms and proofs": mechanisms.md
      - "Many entries and many releases": composition.md
      - "Price and speed": performance.md
      - "Experiments": experiments.md
      - "File formats": formats.md
      - "Development": development.md
