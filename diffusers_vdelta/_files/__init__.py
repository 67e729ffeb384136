"""All that knows files: pictures, videos and grids in, and results out.

What a target or a run reads:
    images       a path, PIL image, array or tensor as a (B, C, H, W) tensor, and back
    label_maps   a picture of regions as integers
    grids        a CSV file as shares

One picture, from its bytes to an upright sRGB array:
    ends         what the bytes tell without a decoder: kind, chunks, and whether all are there
    image_files  the pictures in a folder, and their decoding by Pillow and tifffile
    colour       profiles, gamma, alpha and orientation; the limit on pixels
    metadata     text, EXIF and resolution, and their form in each format

Files that are corrected frame by frame:
    frames       the base classes `Media` and `Writer`
    formats      which of them a file gets. It imports the next two only when they are needed
    media        pictures and animations, through Pillow
    video/       videos, through PyAV

Every file that is saved:
    writing      whole or not at all, with a signature; JSON and CSV
"""
