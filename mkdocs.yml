site_name: meg_nb
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
# Links name files, so that the site can be read from a disk with no server.
use_directory_urls: false
markdown_extensions: [tables, md_in_html, pymdownx.highlight, pymdownx.superfences]
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/tutorials.css, assets/formulas.css]
extra:
  run_tutorials: !ENV [MEG_NB_RUN_TUTORIALS, true]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/shared_texts.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_source: false
            show_bases: false
            show_root_heading: true
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials: []  # filled by docs/site/hooks.py
  - Using it:
      - data_model.md
      - own_data.md
      - eeg.md
      - from_mne_and_fieldtrip.md
      - which_method.md
      - figures.md
      - time_courses.md
      - connectivity.md
      - results.md
      - start.md
      - explorer.md
      - workbench.md
      - groups.md
      - simulation.md
      - large_jobs.md
      - teaching.md
      - own_assignment.md
  - Methods:
      - methods/covariance.md
      - methods/lcmv.md
      - methods/sam.md
      - methods/tab.md
      - methods/minimum_norm.md
      - methods/difference.md
      - methods/contrast.md
      - methods/dynamics.md
      - methods/masking.md
      - methods/cleaning.md
      - methods/null.md
      - methods/counting.md
      - methods/find_sources.md
  - Evidence:
      - validation_lifelike.md
      - validation_artefacts.md
      - validation_difference.md
      - validation_eeg.md
      - validation_dynamics.md
      - validation_ideal.md
      - validation_beamformers.md
      - validation_counting.md
      - validation_groups.md
      - performance.md
      - performance_growth.md
      - performance_explorer.md
  - Reference:
      - api.md
      - architecture.md
