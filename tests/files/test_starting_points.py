"""Reading points from saved results, and from tables that other programs wrote."""

from pathlib import Path

import pytest
import torch
from scipy.io import loadmat
from support import rows, solved

from torchinvset.files.points import starting_points

TABLE = rows((0.5, -0.001), (12.25, 3))


@pytest.mark.parametrize("name", ["out.csv", "out.mat", "out.npz"])
def test_starting_points_reads_every_format_that_save_writes(name):
    (result := solved("henon")).save(name)
    assert torch.equal(starting_points(name, 2), result.points)
    assert name != "out.mat" or loadmat(name)["status"][0] == "converged"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.001\n12.25,3",
        "x,y\r\n0.5, -0.001,\r\n\r\n12.25, 3,\r\n,,\r\n",
        "Hénon run 3, a = 1.4\n\nx;y\n0,5;-0,001\n12,25;3\n",
        "# made by sim.f90\n  5.0D-1  -1.0d-3 ! first\n% more\n 1.225E+01 3.\n",
        '"x"\t"y"\n"0,5"\t"-0,001"\n"12,25"\t"3"\n',
        "t,x,y\n0,0.5,-0.001\n1,12.25,3\n",
        ",0,1\n0,0.5,-0.001\n1,12.25,3\n",
        "0,5 -0,001\n12,25 3\n",
        "y,,x,remark\n-0.001,,0.5,first\n3,,12.25\n",
        "0.5|-1e-3\n12.25|3\n",
    ],
)
def test_starting_points_reads_tables_of_any_dialect_and_encoding(text, encoding):
    Path("start.csv").write_bytes(text.encode(encoding))
    assert torch.equal(starting_points("start.csv", 2), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,1,5\n2,5,3,5\n", "line 1: 4 columns"),
        ("1,234;2\n5;6\n", "line 1: '1,234' is ambiguous"),
        ("1,2\n3\n5,6\n", "line 2: 1 values"),
        ("x,y\n1,2\n3,oops\n5,6\n", "line 3: 'oops'"),
        ("1.5,2.5x\n3,4\n", "line 1: '2.5x'"),
        ("x,y\n#DIV/0!,1\n3,4\n", "line 2: '#DIV/0!'"),
        ("nan,1\n3,4\n", "line 1: 'nan'"),
        ("\n", "no numbers"),
        ("x0,x1\n1.5,\n2.5,\n", "1 columns"),
    ],
)
def test_starting_points_names_the_line_of_a_doubtful_table(text, message):
    Path("start.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        starting_points("start.csv", 2)


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\na,0.5,-1\nb,2.25,3\nTotal,2.75,2\n",
        "t;x;y\n0;0,5;-1\n1;2,25;3\nGrand total:;2,75;2\nMean;1,375;1\n",
        "x,y\n0.5,-1\n2.25,3\nSUM,2\n",
        ",x,y\n0,0.5,-1\n1,2.25,3\nmin,0.5,-1\nmax,2.25,3\n",
        "kind,x,y\nmin,0.5,-1\nsaddle,2.25,3\n",
        "kind,x,y\nmin,0.5,-1\nmedian,2.25,3\nTotal (2),2.75,2\n",
        "0.5,-1\n2.25,3\n2.8,2,Overall total\n",
        "Total 2.75 2\n0.5 -1\n2.25 3\n",
    ],
)
def test_starting_points_skips_a_row_that_sums_up_the_table(text):
    Path("start.csv").write_text(text)
    assert torch.equal(starting_points("start.csv", 2), rows((0.5, -1), (2.25, 3)))


def test_starting_points_questions_a_total_with_no_known_label():
    Path("start.csv").write_text("a,0.5,-1\nb,2.25,3\nGesamt,2.75,2\n")
    with pytest.raises(ValueError, match="line 3: these are the sums"):
        starting_points("start.csv", 2)
    Path("start.csv").write_text("a,0.5,-1\nb,2.25,3\nMean,1.4,1\n")
    with pytest.raises(ValueError, match="line 3: 'Mean' could name a point"):
        starting_points("start.csv", 2)
    for text in "0,0\n0.5,0\n0,0.5\n0.5,0.5\n", "0.1,0.2\n0.2,0.4\n0.3,0.6\n":
        Path("start.csv").write_text(text)
        assert len(starting_points("start.csv", 2)) == text.count("\n")
