"""`BlockTarget`: shares of the light over a partition of the picture, as in the paper.

- target.py: the public class, its saved form and its drawing.
- reference.py: how pictures, latents or a grid of numbers become a target.
- partition.py: the blocks. Sums over them, and smooth fields from their values.
- band.py: the block sums that a target admits, on images of some size.
- constraint.py: a target on a batch. It measures, and steers one sampling step.
- correction.py: the smooth gain that puts a finished picture or clip in the band.
"""
