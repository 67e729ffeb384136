"""`generate` in two processes, which talk over the loopback interface."""

import multiprocessing
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from accelerate.state import AcceleratorState
from PIL import Image

from tests.cli.shell import GENERATE, images_in, table, vdelta
from tests.support import to_tensor

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and Linux's lo")


@pytest.fixture
def port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return str(free.getsockname()[1])


def as_rank(rank, port, line):
    """What `accelerate launch` sets up, in a fork that has nothing left to import."""
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=port, GLOO_SOCKET_IFNAME="lo")
    AcceleratorState._reset_state(reset_partial_state=True)
    with Path(f"{rank}.txt").open("w", encoding="utf-8") as sys.stderr:
        status = vdelta(line)
    os._exit(status)


def test_two_processes_replace_a_folder_with_what_one_would_make(folder, port, no_plot):
    line = f"{GENERATE} --count 5 --device cpu"
    assert vdelta(f"{line} --out one") == vdelta(f"{line} --out two --seed 1 --count 1") == 0
    arguments = (port, f"{line} --out two --overwrite")
    fork = multiprocessing.get_context("fork")
    ranks = [fork.Process(target=as_rank, args=(i, *arguments), daemon=True) for i in range(2)]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(120)
    assert [rank.exitcode for rank in ranks] == [0, 0]
    assert "3/3" in Path("0.txt").read_text("utf-8")  # the main process made only its share
    one, two = (to_tensor(images_in(folder / name)) for name in ("one", "two"))
    assert (one - two).abs().max() < 1.5 / 255
    assert len(table(folder / "two/metrics.csv")) == 15


@pytest.mark.skipif("CI" not in os.environ, reason="four interpreters take a minute; set CI=1")
def test_the_example_that_uses_accelerate_launch(port):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PORT": port, "PATH": path, "GLOO_SOCKET_IFNAME": "lo"}
    script = Path(__file__).parents[3] / "examples/generate_and_score.sh"
    done = subprocess.run(
        ["sh", script, "ref.png"], env=env, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert "3/3" in done.stderr
    assert "5/5" in done.stdout
    assert Image.open("images/logs/metrics.png").format == "PNG"
