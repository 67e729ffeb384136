"""The manual's figures. Run a file from the repository's root: `python -m benchmarks.cifar --help`.

Each file answers the question in its first line. Three do not: `training` and `miniature` make the
models, and `shared` is what the others have in common. Tables and pictures are written to
`benchmarks/results/`.
"""
