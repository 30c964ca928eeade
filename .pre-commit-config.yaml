# The checks of `tox -e lint,layers`, on each commit. Keep ruff's version as in tox.ini.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff==0.17.8]
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff==0.17.8]
        types_or: [python, markdown]
        require_serial: true
      - id: layers
        name: each layer imports only from those below it
        entry: lint-imports
        language: python
        additional_dependencies: [import-linter==2.18]
        files: ^(statsmodels_choice/|pyproject\.toml$)
        pass_filenames: false
