"""No file goes before its replacement is ready, and none is touched that others wrote."""

import shutil
from pathlib import Path

import pytest
from PIL import Image

from diffusers_vdelta._cli import generate
from tests.cli.shell import GENERATE, contents, images_in, save_picture, table, vdelta
from tests.files.clips import drifting, repaint, write_video
from tests.support import FIXTURES, may_be_forced

pytestmark = pytest.mark.usefixtures("no_plot")
LINE = f"{GENERATE} --count 2 --out out"


@pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
def test_a_failed_overwrite_changes_nothing(folder):
    assert vdelta(LINE) == 0
    before = contents(folder)
    for flags, status in (
        ("--steps 2000", 2),
        ("--renoise -1", 2),
        ("--blocks 30x1", 2),
        ("--delta 0", 1),
    ):
        assert vdelta(f"{LINE} --overwrite {flags}") == status
        assert contents(folder) == before


def test_an_interrupted_overwrite_keeps_both_and_goes_on(folder, monkeypatch):
    assert vdelta(f"{LINE} --count 3") == 0
    before, make, made = contents(folder), generate._make, []

    def stop_at_the_second(*args):
        made.append(args[-2])
        if len(made) == 2:
            raise KeyboardInterrupt
        make(*args)

    monkeypatch.setattr(generate, "_make", stop_at_the_second)
    line = f"{LINE} --seed 1 --batch-size 1"
    assert vdelta(f"{line} --overwrite") == 130
    assert contents(folder).items() > before.items()
    assert vdelta(f"{line} --overwrite") == vdelta(line) == 0
    assert made == [[0], [1], [1]]
    assert len(images_in(folder / "out")) == 2
    assert (folder / "out/00000.png").read_bytes() != before[folder / "out/00000.png"]
    assert not list(folder.glob("out/.*"))


def test_a_half_replaced_folder_is_not_resumed(monkeypatch, capsys):
    assert vdelta(LINE) == 0
    replace = Path.replace

    def stop_at_the_second(path, to):
        if to == Path("out/00001.png"):
            raise KeyboardInterrupt
        return replace(path, to)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stop_at_the_second)
        assert vdelta(f"{LINE} --seed 1 --overwrite") == 130
    assert vdelta(LINE) == 2
    assert "partly replaced" in capsys.readouterr().err
    assert vdelta(f"{LINE} --seed 1 --overwrite") == vdelta(f"{LINE} --seed 1") == 0


def test_other_files_in_the_folder_stay(folder):
    for name in ("20240101.png", "00007.png", "00009/00000.png", ".partial-sketch.png"):
        (folder / "out").mkdir(exist_ok=True)
        save_picture(f"out/{name}")
    (folder / "out/logs").mkdir()
    for name in (".partial-1-notes.txt", "logs/00007.csv"):
        (folder / "out" / name).write_text("mine")
    before = contents(folder)
    assert vdelta(LINE) == vdelta(f"{LINE} --seed 1 --overwrite") == 0
    assert contents(folder).items() > before.items()


@pytest.mark.parametrize(
    ("line", "name"),
    [
        *((LINE, name) for name in ("00001.png", "logs/00000.csv", "metrics.csv", "run.json")),
        ("demo --out out", "sheet.png"),
        ("toy --out out", "metrics.csv"),
        ("enforce ref.png --reference ref.png --out out", "ref.png"),
    ],
)
def test_a_name_that_others_took_is_refused(line, name, folder, capsys):
    (folder / "out/logs").mkdir(parents=True)
    (folder / "out" / name).write_text("{}")
    before = contents(folder)
    assert vdelta(line) == vdelta(f"{line} --overwrite") == 2
    assert capsys.readouterr().err.count(f"{name} was not written by this command") == 2
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("score a.png --reference ref.png --heatmap a.png", "one of the inputs"),
        ("score lost.png --reference ref.png --csv old.csv", "does not exist"),
        ("score a.png --reference ref.png --csv old.csv --heatmap map.xyz", "Cannot draw"),
        ("score a.png --target old.csv --csv old.csv", "one of the inputs"),
        ("target --reference ref.png --preview ref.png", "one of the inputs"),
        ("target --reference ref.png --preview a.png --blocks 0x1", "at least one row"),
        ("enforce a.png --reference ref.png --out .", "one of the inputs"),
        ("enforce a.png a.jpg --reference ref.png --out out", "Two results"),
    ],
)
def test_inputs_and_earlier_reports_stay(line, cause, folder, capsys):
    save_picture("a.png", 1)
    save_picture("a.jpg", 2)
    (folder / "old.csv").write_text("1,2")
    before = contents(folder)
    assert vdelta(f"{line} --overwrite") == 2
    assert cause in capsys.readouterr().err
    assert contents(folder) == before


def test_enforce_goes_on_after_an_interruption_but_not_after_a_change(folder, capsys):
    for seed in range(3):
        save_picture(f"in/{seed}.png", seed)
    line = "enforce in --reference ref.png --delta 0.03 --exposure free --out out"
    assert vdelta(line) == 0
    before = contents(folder)
    (folder / "out/2.png").rename(folder / "out/.partial-7-2.png")  # as a kill leaves it
    assert vdelta(line) == 0
    assert "Wrote 1 of 3" in capsys.readouterr().out
    assert contents(folder) == before
    save_picture("in/1.png", 5)
    assert vdelta(line) == 2
    assert "1.png exists" in capsys.readouterr().err


def refuses_and_keeps(line, name, folder, capsys):
    before = contents(folder)
    assert vdelta(line) == vdelta(f"{line} --overwrite") == 2
    assert capsys.readouterr().err.count(f"{name} was not written by this command, or has") == 2
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("source", "out"),
    [("a.png", "out"), ("a.mkv", "out"), *(("a.png", f"b.{end}") for end in ("jpg", "tif", "gif"))],
)
def test_enforce_knows_its_result_from_an_edit_of_it(source, out, folder, capsys):
    Image.fromarray(drifting(2)[0]).save("a.png")
    write_video("a.mkv", drifting(2))
    line = f"enforce {source} --reference a.png --delta 0.03 --exposure free --out {out}"
    assert vdelta(line) == vdelta(f"{line} --overwrite") == vdelta(line) == 0
    assert "1 were there already" in capsys.readouterr().out
    path = folder / out / source if out == "out" else folder / out
    if path.suffix == ".png":
        repaint(path)
    else:
        path.write_bytes(path.read_bytes()[:200] + b"edit" + path.read_bytes()[204:])
    refuses_and_keeps(line, path.name, folder, capsys)


@may_be_forced
@pytest.mark.parametrize("is_old", [False, True])
def test_generate_knows_its_image_from_an_edit_of_it(is_old, folder, capsys):
    shutil.copy(FIXTURES / "target_v1.json", "t.json")
    if is_old:
        shutil.copytree(FIXTURES / "generate_v1", "out")
    line = "generate --target t.json --steps 3 --out out --count"
    assert vdelta(f"{line} 2") == 0
    repaint(folder / "out/00001.png")
    refuses_and_keeps(f"{line} 2", "00001.png", folder, capsys)
    (folder / "out/00000.png").chmod(0o600)
    mode = (folder / "out/00000.png").stat().st_mode
    assert vdelta(f"{line} 1 --overwrite") == 0
    assert (folder / "out/00001.png").exists()
    assert (folder / "out/00000.png").stat().st_mode == mode


def test_an_edit_during_an_overwrite_stays(folder, monkeypatch):
    assert vdelta(LINE) == 0
    make, path, edited = generate._make, folder / "out/00000.png", []

    def edit_meanwhile(*args):
        repaint(path)
        edited.append(path.read_bytes())
        return make(*args)

    monkeypatch.setattr(generate, "_make", edit_meanwhile)
    assert vdelta(f"{LINE} --seed 1 --overwrite") == 2
    assert [path.read_bytes()] == edited
    path.rename("mine.png")
    assert vdelta(f"{LINE} --seed 1 --overwrite") == 0
    assert (len(edited), len(table(folder / "out/metrics.csv"))) == (1, 6)
