"""Targets for videos: keyframes, and a band for the mean over a window of frames."""
