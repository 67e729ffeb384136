"""The map from a pipeline's sample to the images that it returns. It knows of no target."""
