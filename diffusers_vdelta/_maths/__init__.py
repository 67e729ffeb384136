"""The mathematics, on torch alone. Nothing here validates input or knows of diffusers."""
