from importlib.metadata import version

import pytest

from diffusers_vdelta._cli.main import build_parser
from tests.cli.shell import GENERATE, vdelta

RELEASED = {
    "generate --out o": "reference=a target=a blocks=2x2 delta=1 channels=each exposure=free out=b "
    "model=m prompt=p class-label=1 height=1 width=1 count=1 steps=1 renoise=1 seed=1 "
    "batch-size=1 device=d dtype=float16 tracker=wandb overwrite",
    "score a.png": "reference=a target=a blocks=2x2 delta=1 channels=each json csv=c heatmap=h "
    "check overwrite",
}


@pytest.mark.parametrize("command", RELEASED)
def test_released_abbreviations_keep_their_meaning(command):
    parse, flags = build_parser().parse_args, [f.partition("=") for f in RELEASED[command].split()]
    names = ["help", *(name for name, _, _ in flags)]
    for name, equals, value in flags:
        line = [*command.split(), *([] if name in ("reference", "target") else ["--target=t"])]
        for start in (name[:n] for n in range(1, len(name))):
            if sum(other.startswith(start) for other in names) == 1 or name == "reference":
                expected = parse([*line, f"--{name}{equals}{value}"])
                assert parse([*line, f"--{start}{equals}{value}"]) == expected
                assert parse([*line, f"--{start}", *value.split()]) == expected


def test_version(capsys):
    assert vdelta("--version") == 0
    assert capsys.readouterr().out == f"vdelta {version('diffusers-vdelta')}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("toy --out o --blocks 4", "ROWSxCOLUMNS"),
        ("toy --out o --size 2", "more blocks than pixels"),
        ("toy --out o --size 100000", "limit"),
        ("toy --out o --steps 0", "whole number"),
        ("toy --out o --delta nan", "NaN"),
        ("toy --out o --delta 10%%", "such as 0.005, or 10%"),
        ("toy --out o --reference lost.png", "lost.png does not exist"),
        ("toy --out o --reference .", "one picture"),
        ("toy --out o --reference ref.png --pattern random", "not allowed with"),
        ("toy --out o --reference ref.png --blocks 40x1", "more blocks than pixels"),
        ("toy --out o --beta 2", "beta"),
        ("toy --out o --sigma -1", "sigma"),
        ("toy --out ref.png/o --size 8 --steps 1", "ref.png"),
        ("generate --reference lost.png --out o", "lost.png does not exist"),
        (f"{GENERATE} --out o --model ./lost", "does not exist"),
        (f"{GENERATE} --out o --model someone/offline", "network"),
        (f"{GENERATE} --out o --prompt cat", "takes no --prompt"),
        (f"{GENERATE} --out o --dtype bfloat16", "--dtype float16"),
        (f"{GENERATE} --out o --device abacus", "--device cpu"),
        (f"{GENERATE} --out o --blocks 30x1", "more blocks than pixels"),
        (f"{GENERATE} --out o --variant fp16", "no --variant"),
        (f"{GENERATE} --out o --scheduler Eule", "none of those"),
        (f"{GENERATE} --out o --scheduler euler", "does not scale"),
        (f"{GENERATE} --out o --set eta", "NAME=VALUE"),
        (f"{GENERATE} --out o --set eta=1", "no argument eta"),
        (f"{GENERATE} --out o --set height=8", "Use --height"),
        (f"{GENERATE} --out o --set output_type=np", "cannot give output_type"),
        (f"{GENERATE} --out o --set scheduler.shift=3", "no setting shift"),
        (f"{GENERATE} --out o --mask ref.png", "Pass --image"),
        (f"{GENERATE} --out o --bins 8", "--bins does not apply"),
        (f"{GENERATE} --out o --kind histogram --blocks 2x2", "--blocks does not apply"),
        ("target --reference ref.png --out t.png", "--preview draws"),
        ("target --reference ref.png --tones 1", "LOW,HIGH"),
        ("target --reference t.json", "as --target"),
        ("target --keyframe last ref.png", "frame's number"),
        ("enforce ref.png --reference ref.png --out o.psd", ".png"),
        ("enforce ref.png --reference ref.png --out o.jpg --lossless", "cannot be lossless"),
        ("score ref.png --reference ref.png --frame 2", "--frame does not apply"),
        (f"{GENERATE} --out o --count 10000000000", "limit of 1,000,000"),
        (f"{GENERATE} --out o --height 100000", "limit"),
        (f"{GENERATE} --out o.mp4", "--format mp4"),
        (f"{GENERATE} --out o --fps 8", "go with --format"),
        ("score ref.png --target ref.png", "not valid JSON"),
        ("score ref.png --target t.json --delta 1", "goes with --reference"),
    ],
)
def test_mistakes_get_one_line(line, cause, folder, capsys):
    assert vdelta(line) == 2
    assert [path.name for path in folder.iterdir()] == ["ref.png"]
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("vdelta")
    assert cause in last
