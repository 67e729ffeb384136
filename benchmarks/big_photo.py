"""Peak memory of `vdelta score` on a 48-megapixel photo: python -m benchmarks.big_photo"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms

SIZE = (8064, 6048)
LINES = [
    "photo.jpg --reference small.png",
    "photo.jpg --reference photo.jpg --channels each --blocks regions.png",
    "photo.heic --reference photo.heic --kind both",
]


def make_files(folder: Path) -> None:
    """Lying on its side and with a colour profile, as a phone saves it."""
    from pillow_heif import register_heif_opener

    register_heif_opener()
    small = Image.fromarray(np.random.default_rng(0).integers(40, 200, (12, 16, 3), np.uint8))
    small.rotate(-90, expand=True).save(folder / "small.png")
    Image.fromarray(np.tri(64, dtype=bool)).save(folder / "regions.png")
    photo, exif = small.resize(SIZE, Image.Resampling.BICUBIC), Image.Exif()
    exif[274] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    options = {"exif": exif.tobytes(), "icc_profile": profile}
    photo.save(folder / "photo.jpg", **options)
    photo.save(folder / "photo.heic", enc_params={"preset": "ultrafast"}, **options)


def peak_megabytes(command: list[str], folder: str) -> float:
    """The largest resident size of one process, on Linux."""
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    if sys.argv[1:]:  # apart, since a child's peak starts from its parent's
        make_files(Path(sys.argv[1]))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, folder], check=True)
        for line in ["small.png --reference small.png", *LINES]:
            command = [sys.executable, "-m", "diffusers_vdelta", "score", *line.split()]
            print(f"{peak_megabytes(command, folder):5.0f} MB  vdelta score {line}", flush=True)
