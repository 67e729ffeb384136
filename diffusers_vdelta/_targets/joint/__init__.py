"""Kept for the pickles of earlier releases."""
