"""The manual's figures. Run a file from the repository's root: `python -m benchmarks.cifar --help`.

Each file answers one question, but for `shared`, and for `training` and `miniature`, which make the
models. Tables and pictures are written to `benchmarks/results/`.
"""
