"""Grids as spreadsheets save them give the same numbers, or an error that names the cell."""

import pytest

from diffusers_vdelta._files.grids import read_grid


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,2\r\n1500,0\r\n",
        "0.5\t2\r1500\t0",
        "0,5;2\n1.500;0\n",
        "0,5;2\n1\xa0500;0\n",
        '"0.5", "2"\n   \n"1,500", 0\n',
        "5E-01 2\n1.5e3  0\n",
        "50%,200%\n1500,0%\n",
        "sep=;\nÉté, 2024 (draft);;\n;;\n;left;right\n;.5;2.;\n;1500;0;\n;;\n",
        "```csv\n# Exported: today\n0.5,2,\n1500,0,\n```\n",
    ],
)
def test_spellings(text, encoding, tmp_path):
    (tmp_path / "grid.csv").write_bytes(text.encode(encoding))
    assert read_grid(tmp_path / "grid.csv").tolist() == [[0.5, 2], [1500, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1,2\n3\n", "line 2, column 2 is empty"),
        ("1,2\n,\n3,4\n", "line 2, column 1 is empty"),
        ("#DIV/0!,#DIV/0!\n3,4\n", "line 1, column 1 holds '#DIV/0!'"),
        ("about 1\n2\n", "line 1, column 1 holds 'about 1'"),
        ("top,1\nbottom,2\n", "holds 'top'.*labels"),
        ("1,nan\n", "holds 'nan'"),
        ("1,-2\n", "holds '-2'"),
        ("1,1e999\n", "holds '1e999'"),
        ("1;2\n3;1.234\n", r"line 2, column 2 holds '1\.234', which may mean 1\.234 or 1234"),
        ("0,5;0.5\n", "'0,5', with a decimal comma, but .* '0.5'"),
        ("PK\3\4\0\0\0\0", "as CSV"),
    ],
)
def test_what_cannot_be_trusted_is_refused(text, cause, tmp_path):
    (tmp_path / "grid.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"grid\.csv: .*{cause}"):
        read_grid(tmp_path / "grid.csv")


@pytest.mark.parametrize(
    "text",
    ["1,1\n" * 600_000, "1 " * 1_200_000, "1" + ";" * 2000 + "1" + "\n1" * 2000, "," * (1 << 25)],
    ids=["rows", "one row", "sparse", "empty"],
)
def test_too_many_cells(text, tmp_path):
    (tmp_path / "grid.csv").write_text(text)
    with pytest.raises(ValueError, match=r"grid\.csv.*limit of 1,048,576 cells"):
        read_grid(tmp_path / "grid.csv")
