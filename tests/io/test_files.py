import errno

import pytest

from diffusers_vdelta._io.files import read_json, together, write_text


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
