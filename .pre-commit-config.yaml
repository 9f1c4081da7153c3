# The quick checks of .ci/run, with the tools of the active environment. See docs/contributing.md.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --force-exclude, language: system, types_or: [python, jupyter] }
      - { id: ruff-format, name: ruff format, entry: ruff format --force-exclude, language: system, types_or: [python, jupyter] }
      - { id: mypy, name: mypy, entry: mypy, language: system, files: ^inchworm_hpc/, pass_filenames: false }
      - { id: layers, name: layers, entry: lint-imports, language: system, files: ^inchworm_hpc/, pass_filenames: false }
