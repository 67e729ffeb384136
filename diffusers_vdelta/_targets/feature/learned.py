"""# FORWARD: `LearnedSegments` is in segmenter.py."""

from .segmenter import LearnedSegments as LearnedSegments
