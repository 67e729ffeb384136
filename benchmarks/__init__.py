"""Training and measurement scripts. Run each from the repository root with `python -m`."""
