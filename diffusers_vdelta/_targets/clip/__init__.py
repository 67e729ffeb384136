"""`ClipTarget`: keyframes, and a band for the mean over a window of frames.

- target.py: the public class.
- correction.py: the one path on which a clip is corrected: fit, apply, verify, retry.
- sample.py: the few pixels of each frame on which that is fitted.
- transitions.py: fades, and the joins of a chain of clips.
"""
