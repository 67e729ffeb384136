"""All that knows files: pictures, videos and grids in, and results out.

What a target or a run reads:
    images       a path, PIL image, array or tensor as a (B, C, H, W) tensor, and back
    label_maps   a picture of regions as integers
    grids        a CSV file as shares

One picture, from its bytes to an upright sRGB array:
    image_files  the pictures in a folder, and their decoding by Pillow and tifffile
    colour       profiles, gamma, alpha and orientation; the limit on pixels
    metadata     text, EXIF and resolution, and their form in each format

Files that are corrected frame by frame:
    formats      open any file as frames, and write frames to any file. Start here
    media        the base classes: `Media` reads frames, and a `Writer` writes them
    pictures     those for pictures and animations, through Pillow; loaded when a file needs it
    video/       those for videos, through PyAV; likewise

Every file that is saved:
    writing      whole or not at all, with a signature; JSON and CSV
"""
