"""`BlockTarget`: shares of the light over a partition of the picture."""
