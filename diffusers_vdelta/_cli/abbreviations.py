"""argparse takes any unambiguous start of a flag, so a new flag could break an old script."""

from collections.abc import Collection, Sequence

_TARGET = "help reference target blocks delta channels overwrite"
_MORE_TARGET = (
    "keyframe kind exposure brightness invert background tones crop ignore bins bin-delta window"
)
# Each command's flags, in the order of the releases that brought them. Later ones need no entry.
_RELEASES = {
    "demo": ["help out overwrite"],
    "generate": [
        f"{_TARGET} exposure out model prompt class-label height width count steps seed "
        "batch-size device dtype tracker",
        "renoise",
        f"{_MORE_TARGET} variant scheduler negative-prompt guidance-scale image mask set guide "
        "sheet",
        "format",
    ],
    "toy": [
        "help size blocks pattern kernel steps delta beta sigma alpha noise seed out overwrite"
    ],
    "score": [f"{_TARGET} json csv heatmap check", _MORE_TARGET, "frame"],
    "enforce": [f"{_TARGET} {_MORE_TARGET} out", "frame lossless fps"],
    "target": [f"{_TARGET} {_MORE_TARGET} out preview", "frame"],
}


def spell_out(words: Sequence[str], command: str, flags: Collection[str]) -> list[str]:
    """`words`, with each abbreviation as the flag that it stood for when it first worked."""

    def in_full(word: str) -> str:
        start, equals, value = word.partition("=")
        if start.startswith("--") and start not in flags:
            for release in _RELEASES.get(command, ()):
                if matches := [name for name in release.split() if name.startswith(start[2:])]:
                    return f"--{matches[0]}{equals}{value}" if len(matches) == 1 else word
        return word

    end = words.index("--") if "--" in words else len(words)
    return [*map(in_full, words[:end]), *words[end:]]
