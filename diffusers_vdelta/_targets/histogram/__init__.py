"""`HistogramTarget`: the band over bins of pixel values, which holds tones and colours.

- target.py: the public class, and its constraint, which measures and steers a batch.
- band.py: how pixels are counted, and what is kept of a reference.
- maps.py: the maps of colours by which pictures are changed.
- drift.py: the map that undoes a picture's drift from its reference.
- correct.py: the last correction, which goes on from there into the band.
"""
