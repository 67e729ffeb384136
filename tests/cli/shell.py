"""Running commands, and reading what they leave."""

import csv
from pathlib import Path

from PIL import Image

from diffusers_vdelta._cli.main import main
from tests.support import picture

GENERATE = "generate --reference ref.png --delta 0.002 --steps 3"


def save_picture(path, seed=0):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray((picture(seed=seed)[0].permute(1, 2, 0) * 255).byte().numpy()).save(path)


def vdelta(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def images_in(folder):
    return [Image.open(path) for path in sorted(folder.glob("0*.png"))]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
