"""Targets, the files and arrays that they come from, and the functions on images."""
