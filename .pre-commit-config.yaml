# The hooks use the tools that `make` installs in .venv, so they always agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^pyro_excursions/.*\.pyi?$
        pass_filenames: false
      - id: imports
        name: direction of imports
        entry: .venv/bin/lint-imports
        language: system
        files: ^pyro_excursions/.*\.py$
        pass_filenames: false
