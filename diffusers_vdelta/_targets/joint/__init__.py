"""A histogram and blocks, held together."""
