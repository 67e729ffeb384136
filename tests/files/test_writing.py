"""Files are written whole or not at all, and any change to a signed one is noticed."""

import csv
import errno
import os
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Barrier

import av
import numpy as np
import pytest
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from diffusers_vdelta._files.formats import OUTPUTS, VIDEO_OUTPUTS, open_media, writer_for
from diffusers_vdelta._files.images import InMemory
from diffusers_vdelta._files.media import WriteOptions
from diffusers_vdelta._files.writing import (
    EDITED,
    atomic,
    read_json,
    sign,
    signature_of,
    sweep,
    together,
    write_csv,
    write_text,
)
from tests.files.clips import (
    drifting,
)

posix = pytest.mark.skipif(os.name != "posix", reason="needs the files and processes of POSIX")


def test_a_failed_write_names_its_own_file_and_leaves_nothing(tmp_path, monkeypatch):
    def full(path, *args, **kwargs):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_text", full)
    first, second = tmp_path / "new/a.txt", tmp_path / "new/b.txt"
    with (
        pytest.raises(OSError, match=r"new.a\.txt: No space") as caught,
        together([first, second]) as partial,
    ):
        write_text(partial[first], "text")
    assert caught.value.errno == errno.ENOSPC
    assert not list(tmp_path.iterdir())


def test_json_beyond_the_limits_is_not_parsed(tmp_path):
    (tmp_path / "many.json").write_text("[" + "0," * 9_000_000 + "0]")
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(1 << 28)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name} is beyond the limit"):
            read_json(path)


def test_threads_that_write_one_path_leave_a_whole_file(tmp_path):
    path, halfway = tmp_path / "new/a.txt", Barrier(3, timeout=20)

    def write(letter):
        with atomic(path) as partial, partial.open("w", encoding="utf-8") as file:
            print(letter, file=file, flush=True)
            halfway.wait()
            print(letter, file=file)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    assert path.read_text("utf-8") in ("a\na\n", "b\nb\n", "c\nc\n")
    assert list(path.parent.iterdir()) == [path]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_but_not_its_date(mode, tmp_path):
    path = tmp_path / "a.txt"
    write_text(path, "old")
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    os.utime(path, (0, 0))
    path.chmod(mode)
    with together([path]) as partial:
        assert not partial[path].parent.stat().st_mode & 0o077  # no one can read it meanwhile
        write_text(partial[path], "new")
    assert (path.read_text("utf-8"), path.stat().st_mode & 0o777) == ("new", mode)
    assert path.stat().st_mtime > 0


@posix
@pytest.mark.parametrize("letter", "aé画")
def test_the_longest_name(letter, tmp_path):
    limit = os.pathconf(tmp_path, "PC_NAME_MAX")
    path = tmp_path / (letter * ((limit - 4) // len(os.fsencode(letter))) + ".txt")
    with together([path]) as partial:
        write_text(partial[path], "text")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(OSError, match="shorter name"):
        write_text(tmp_path / ("a" * (limit + 1)), "text")


@pytest.mark.parametrize("name", [".", "..", "inner"])
def test_a_folder_is_not_written_over(name, tmp_path, monkeypatch):
    (tmp_path / "outer/inner").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "outer")
    with pytest.raises(OSError, match="Cannot write"):
        write_text(name, "text")
    assert list(Path().iterdir()) == [Path("inner")]


@posix
def test_only_what_an_ended_process_has_left_is_swept(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as other:
        names = [f".partial-{other.pid}-{'0' * 12}/a.txt", f".partial-{other.pid}-{'1' * 12}/b.txt"]
        for name in (*names, ".partial-1-.partial-1-a.txt"):
            write_text(tmp_path / name, "half")
        sweep([tmp_path], lambda path: path == tmp_path / "a.txt")
        assert len(list(tmp_path.iterdir())) == 2
        other.communicate(b"\n")
    sweep([tmp_path], lambda path: path == tmp_path / "a.txt")
    assert list(tmp_path.iterdir()) == [(tmp_path / names[1]).parent]


@pytest.mark.parametrize("separator", ",;\t |:")
def test_a_name_is_one_cell_with_any_separator(separator, tmp_path):
    names = [f"./a{separator}=2*3{separator}.png", f'./"{separator}@b.png', "./c\n-1.png"]
    write_csv(tmp_path / "a.csv", ["file", "V"], [{"file": name, "V": 0.5} for name in names])
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file, delimiter=separator)
    assert [",".join(row) for row in rows] == [f"{name},0.5" for name in names]
    assert {len(row) for row in rows} == {2 if separator == "," else 1}


SIGNATURE = "vdelta enforce 0123456789abcdef"


def written(path, count=1):
    source = InMemory(np.stack(drifting(count)) if count > 1 else drifting(2)[0])
    writer_for(path, [source], WriteOptions()).write(path, map(source.frame, range(count)), 0)
    return path


def held(path):
    with closing(open_media(path)) as media:
        return [media.frame(i).tobytes() for i in range(len(media))], media.details


@pytest.mark.parametrize(
    ("suffix", "count"),
    [*((suffix, 1) for suffix in sorted(OUTPUTS)), (".gif", 3), (".webp", 3), (".png", 3)],
)
def test_every_format_is_signed_and_shows_any_edit(suffix, count, tmp_path):
    if suffix in (".heic", ".heif"):
        pytest.importorskip("pillow_heif")
    if suffix == ".avif" and suffix not in Image.registered_extensions():
        pytest.skip("this Pillow has no AVIF")
    path = written(tmp_path / f"a{suffix}", 3 if suffix in VIDEO_OUTPUTS else count)
    before = held(path)
    assert signature_of(path) == ""
    sign(path, SIGNATURE)
    assert (signature_of(path), held(path)) == (SIGNATURE, before)
    data = path.read_bytes()
    for at in (2, len(data) // 2):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        assert signature_of(path) == EDITED
    path.write_bytes(data + b"more")
    assert signature_of(path) == EDITED


def test_the_signature_lies_within_the_length_that_a_file_states(tmp_path):
    for name in ("a.webp", "a.mkv", "a.png"):
        sign(written(tmp_path / name), SIGNATURE)
    data = (tmp_path / "a.webp").read_bytes()
    assert struct.unpack_from("<I", data, 4) == (len(data) - 8,)
    _, segment = (tmp_path / "a.mkv").read_bytes().split(b"\x18\x53\x80\x67\x01", 1)
    assert int.from_bytes(segment[:7], "big") == len(segment) - 7
    Image.open(tmp_path / "a.png").verify()


@pytest.mark.parametrize(
    ("key", "text", "found"),
    [
        ("Software", "vdelta generate", "vdelta generate"),
        ("Software", "vdelta enforce", "vdelta enforce"),
        ("Software", "vdelta enforce, then a brush", ""),
        ("Comment", "vdelta generate", ""),
        ("Comment", "for a video made with vdelta generate", ""),
    ],
)
def test_the_text_of_earlier_releases(key, text, found, tmp_path):
    info = PngInfo()
    info.add_text(key, text)
    Image.new("L", (2, 2)).save(tmp_path / "a.png", pnginfo=info)
    assert signature_of(tmp_path / "a.png") == found


def test_the_other_marks_of_earlier_releases(tmp_path):
    mark, info = SIGNATURE.encode(), PngInfo()
    info.add(b"vdLT", mark)
    profile = np.random.default_rng(0).bytes(100_000)
    Image.new("L", (2, 2)).save(tmp_path / "a.png", pnginfo=info, icc_profile=profile)
    gif, webp = (written(tmp_path / name, 2) for name in ("a.gif", "a.webp"))
    gif.write_bytes(gif.read_bytes()[:-1] + b"!\xfe\x1f" + mark + b"\0;")
    webp.write_bytes(webp.read_bytes() + b"ISFT\x1f\0\0\0" + mark + b"\0")
    for suffix in VIDEO_OUTPUTS:
        with av.open(str(tmp_path / f"a{suffix}"), "w") as file:
            stream = file.add_stream("libvpx-vp9" if suffix == ".webm" else "libx264", 8)
            stream.width, stream.height, stream.metadata["handler_name"] = 64, 48, SIGNATURE
            file.mux([*stream.encode(av.VideoFrame.from_ndarray(drifting(2)[0])), *stream.encode()])
    assert {signature_of(path) for path in tmp_path.iterdir()} == {SIGNATURE}
