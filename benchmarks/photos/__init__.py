"""Benchmarks on photographs, in FLUX.2's latent space."""
