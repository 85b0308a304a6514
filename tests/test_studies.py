import gzip

import numpy as np
import pytest

from pymc_anytime.studies import gamma, lorenz96
from pymc_anytime.studies.table import read_table


def test_the_gamma_study_shows_the_bias_and_its_cure():
    chains, degree, size = 2**15, 2, 4
    waiting, active = gamma.simulate(degree, size, chains, np.array([100]), seed=0)
    assert gamma.distance(waiting[-1], gamma.SHAPE) < 3 * gamma.floor(chains)
    assert gamma.distance((waiting + active)[-1], gamma.SHAPE) == pytest.approx(degree * gamma.SCALE / size, abs=0.02)
    alone = gamma.simulate(degree, 1, chains, np.array([100]), seed=0)[1]
    assert gamma.distance(alone[-1], gamma.SHAPE + degree) < 3 * gamma.floor(chains, gamma.SHAPE + degree)


@pytest.mark.slow
def test_the_gamma_study_draws_its_figures(tmp_path):
    gamma.main(["--chains", "64", "--time", "5", "--output", str(tmp_path)])
    assert {path.name for path in tmp_path.iterdir()} == {"gamma_anytime.png", "gamma_target.png"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_the_lorenz_study_draws_its_figures(tmp_path, capsys):
    data = tmp_path / "data.csv"
    data.write_text("time,a,b,c,d\n0,0.4,-0.4,0.4,-0.3\n0.4,1.4,,1.1,1.3\n0.8,2.8,2.7,1.9,2.6\n")
    lorenz96.main([str(data), "--particles", "40", "--moves", "2", "--points", "5", "--output", str(tmp_path)])
    assert "3 times from 0 to 0.8, with 11 observations" in capsys.readouterr().out
    assert len(list(tmp_path.glob("lorenz96_*.png"))) == 3


@pytest.mark.parametrize(
    "content",
    [
        b"time,a,b\n0,1.5,-2\n0.4,,3e-1\n",
        b"0,1.5,-2\r\n0.4,NA,0.3",
        "\ufeffRun 7\n\nZeit;Höhe;b;\n0;1,5;−2;\n;;;\n0,4;;0,3;\n".encode(),
        "Zeit\tHöhe\tb\n0\t1.5\t-2\n0.4\t#N/A\t0.3\n".encode("utf-16"),
        '# note\n"","t","é","b"\n"1","0","1,5","-2"\n"2","0,4","","0,3"\n'.encode("cp1252"),
        "時間,高さ,b\n0,1.5,-2\n0.4,,0.3\n".encode("shift_jis"),
        b"a,Time (s),b\n1.5,0,-2\n,0.4,0.3\n",
        b"site,time,a,note,b\nnorth,0,1.5,calm,-2\nnorth,0.4,,,0.3\n",
        b"seconds,T_1,T_2\n0,1.5,-2\n0.4,,0.3\n",
        b"elapsed,t_1,T\n0,1.5,-2\n0.4,,0.3\n",
        b"id,time_s,a,b\n1,0,1.5,-2\n2,0.4,,0.3\n",
        b"row,elapsed,a,b\n1,0,1.5,-2\n2,0.4,,0.3\n",
        b"time,a,b,index\n0,1.5,-2,0\n0.4,,0.3,1\n",
        b"  0    1.5   -2\n  0.4  nan   0.3\n",
    ],
)
def test_a_table_in_any_usual_form(content, tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(content)
    times, y = read_table(path)
    np.testing.assert_array_equal(times, [0, 0.4])
    np.testing.assert_array_equal(y, [[1.5, -2], [np.nan, 0.3]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_short_file_of_typographic_minus_signs_is_not_taken_for_another_encoding(encoding, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a\tHöhe\ttime\n−1\tNA\t0\n−1\t−1\t0.5\n", encoding=encoding)
    np.testing.assert_array_equal(read_table(path)[1], [[-1, np.nan], [-1, -1]])


@pytest.mark.parametrize("content", [gzip.compress(b"time,a\n0,1\n", mtime=0), "time,a\n0,1\n".encode("utf-32")])
def test_a_file_that_is_not_usual_text_is_refused(content, tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="Save it as CSV in UTF-8"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "flows"),
    [
        ('year,flow\n1871,"1,120"\n1872,963\n', [1120, 963]),
        ('year,flow\n1871,"1,120.5"\n1872,"2,000,000"\n', [1120.5, 2e6]),
        ("year;flow\n1871;1,120\n1872;963\n", [1.12, 963]),
        ("year;flow\n1871;1.120\n1872;963,5\n", [1120, 963.5]),
    ],
)
def test_commas_that_group_thousands(content, flows, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(content)
    np.testing.assert_array_equal(read_table(path)[1][:, 0], flows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n", "no row with a time"),
        ("time,a,b\n#DIV/0!,1,2\n1,2,3\n", "line 2 has '#DIV/0!'"),
        ("time,a\n0,1\n,2\n", "line 3 has no time"),
        ("time,a,b\n0,1,2\n1,2\n", "line 3 has 2 fields"),
        ("time\ta\n0\t1,120\n", "decimal comma or group thousands"),
        ('time,a\n0,"1,5"\n1,0.25\n2,0.5\n', "line 2 has '1,5'"),
        ("time,a\n1,1\n0,2\n", "times must increase"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(content, message, tmp_path, capsys):
    path = tmp_path / "data.csv"
    path.write_text(content)
    with pytest.raises(SystemExit):
        lorenz96.main([str(path)])
    assert message in capsys.readouterr().err
