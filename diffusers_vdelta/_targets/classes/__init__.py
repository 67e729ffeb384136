"""`ClassTarget`: class proportions over a batch."""
