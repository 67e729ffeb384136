"""Images and grids in; files out, whole or not at all."""
