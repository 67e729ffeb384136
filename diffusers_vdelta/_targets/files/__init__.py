"""Measuring and correcting pictures and videos from file to file, a few frames at a time."""
