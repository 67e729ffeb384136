"""The values of flags, from their text."""

import ast
import json
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path


def whole(least: int, most: int = 2**63 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or len(text) > 20 or not least <= int(text) <= most:
            limit = f" to the limit of {most:,}" if most < 2**63 - 1 else ""
            raise ArgumentTypeError(
                f"expected a whole number from {least}{limit}, got {text!r:.40}"
            )
        return int(text)

    return parse


def number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"expected a number, got {text!r}")


def frame(text: str) -> int | str:
    if text != "all" and not re.fullmatch(r"-?\d{1,18}", text):
        raise ArgumentTypeError(f"expected a frame's number, such as 0 or -1, or all; got {text!r}")
    return text if text == "all" else int(text)


def rate(text: str) -> Fraction:
    with suppress(ZeroDivisionError, ValueError):
        if re.fullmatch(r"[\d./]{1,20}", text) and 0.001 <= Fraction(text) <= 1000:
            return Fraction(text)
    raise ArgumentTypeError(f"expected a rate up to 1,000, such as 24 or 30000/1001; got {text!r}")


def grid(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise ArgumentTypeError(f"expected ROWSxCOLUMNS, such as 4x4; got {text!r}")
    return int(match[1]), int(match[2])


def blocks(text: str) -> tuple[int, int] | Path:
    return Path(text) if Path(text).suffix else grid(text)


def delta(text: str) -> float | str:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise ArgumentTypeError(f"expected a share such as 0.005, or 10%; got {text!r}") from None
    return text if text.endswith("%") else value


def exposure(text: str) -> float | str:
    try:
        return text if text in ("match", "free") else number(text)
    except ArgumentTypeError:
        raise ArgumentTypeError(f"expected match, free or a number; got {text!r}") from None


def proportions(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*)[xX×:]([1-9]\d*)", text)):
        raise ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 1x1 or 1280x720; got {text!r}")
    return int(match[1]), int(match[2])


def tones(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"expected LOW,HIGH, such as 0.1,0.8; got {text!r}")
    low, high = map(number, text.split(","))
    return low, high


def assignment(text: str) -> tuple[str, object]:
    """NAME=VALUE, where the value is spelled as in JSON or Python, or else is text."""
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"expected NAME=VALUE, such as strength=0.6; got {text!r}")
    name = name.strip().replace("-", "_")
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            json.dumps(parsed := parse(value), allow_nan=False)  # run.json must be able to hold it
            return name, parsed
    return name, value
