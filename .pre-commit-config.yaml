# The checks of `make lint`, with the pinned tools that it installs into .venv.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, markdown]  # it formats the manual's Python examples too
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy -p verl_pepo
        language: system
        types: [python]
        files: ^(verl_pepo|workers|data_preprocess)/
        pass_filenames: false
