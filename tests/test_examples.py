"""Each example runs, and gets its known answer."""

import os
import runpy
from pathlib import Path

import numpy as np
import problems
import pytest
import tntp
import traffic

ROOT = Path(__file__).parents[1]
# The networks are not ours to distribute. Point TNTP_DIR at a folder that has them.
FOLDERS = [Path(os.environ["TNTP_DIR"])] if "TNTP_DIR" in os.environ else sorted(ROOT.parent.glob("*/tntp"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["example"])
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_quickstart(run):
    found = run("quickstart")
    np.testing.assert_allclose([*found["x"].value, found["budget"].dual_value], [1.25, 1.5, 0.25, 1])


def test_cournot(run, capsys):
    found = run("cournot")
    np.testing.assert_allclose(
        [found["free"], found["sticky"]], [problems.COURNOT, problems.COST_OF_CHANGE], atol=1e-8
    )
    assert all(float(line.split()[-1]) < 1e-8 for line in capsys.readouterr().out.splitlines())


def test_river_basin(run):
    found = run("river_basin")
    np.testing.assert_allclose([own.value for own in found["x"]], problems.RIVER, atol=1e-8)
    np.testing.assert_allclose(found["limits"].dual_value, [0.57436, 0], atol=1e-5)
    assert max(found["game"].deviation_gains().values()) < 1e-8


@pytest.mark.filterwarnings("ignore::cvxvi.NonMonotoneWarning")
def test_economy(run):
    """Producers get 1/3 and 1/2 of income. Labour earns 3/8 of it, and capital 11/24."""
    found = run("economy")
    income, rent = 800 / 3, 11 / 9
    assert found["result"].status == "optimal"
    np.testing.assert_allclose([found["income"].value, found["rent"].value], [income, rent])
    np.testing.assert_allclose(found["output"].value, [income / 3 / rent**0.25, income / 2 / rent**0.75])


def test_matrix_game(run):
    found = run("matrix_game")
    np.testing.assert_allclose([found["u"].value, found["v"].value], [[2 / 3, 1 / 3], [1 / 3, 2 / 3]])


def test_braess(run):
    found = run("braess")
    np.testing.assert_allclose(found["flows"][:, 2], np.maximum(2 - found["tolls"] / 6.5, 0), atol=1e-8)
    np.testing.assert_allclose(found["times"][[0, -1]], [92, 83])
    assert Path("braess.png").stat().st_size > 1000


def test_five_phis(run):
    expected = [[3, 0, -2], [3.2, 0, -2.4], [3, 0, -3], [2, 0, -1], [3, 0, -2]]
    np.testing.assert_allclose(list(run("five_phis")["answers"].values()), expected, atol=1e-7)


def test_backends(run):
    answers = run("backends")["answers"]
    np.testing.assert_allclose([answers["CLARABEL"], answers["SCS"]], [[1, 2]] * 2, atol=1e-6)


def test_paper_experiment(run, capsys):
    run("paper_experiment")
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[2:14]] == [str(k) for k in range(12)]
    assert [float(line.split()[-1]) < 1e-6 for line in lines if "optimal" in line] == [True] * 3
    np.testing.assert_allclose(
        np.array(lines[-1].split()[1:], dtype=float), problems.section4().answer, atol=1e-4
    )


@pytest.mark.parametrize("asymmetric", [False, True])
def test_traffic(asymmetric):
    net = traffic.small_network()
    v, result = traffic.equilibrium(net, asymmetric)
    assert result.status == "optimal" and abs(traffic.relative_gap(net, v, asymmetric)) < 1e-10
    assert traffic.relative_gap(net, v, not asymmetric) > 1e-4


def test_sioux_falls():
    if not FOLDERS or not (FOLDERS[0] / "SiouxFalls_net.tntp").exists():
        pytest.skip("the Sioux Falls files are absent")
    net = tntp.read(FOLDERS[0] / "SiouxFalls_net.tntp", FOLDERS[0] / "SiouxFalls_trips.tntp")
    v, result = traffic.equilibrium(net)
    np.testing.assert_allclose(v, tntp.read_flows(FOLDERS[0] / "SiouxFalls_flow.tntp"), atol=1e-4)
    assert result.newton_steps <= 25


NET = "<NUMBER OF LINKS> 3\n<FIRST THRU NODE> 3\n~ a comment\n"
NET += "1 2 10 1 1 0.15 4 ;\n2 3 10 1 1 0.15 4;\n1\t3 10 1 9 0.15 4 0 0 1 ;\n"
TRIPS = "<TOTAL OD FLOW> 7.0\n<END OF METADATA>\nOrigin 1\n 2 : 2.0; 3:5;\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tntp_files_and_zones_that_carry_no_through_traffic(tmp_path, encoding):
    (tmp_path / "net").write_text(NET, encoding, newline="\r\n")
    (tmp_path / "trips").write_text(TRIPS, encoding)
    np.testing.assert_allclose(
        traffic.equilibrium(tntp.read(tmp_path / "net", tmp_path / "trips"))[0], [2, 0, 5], atol=1e-9
    )


@pytest.mark.parametrize(
    ("net", "trips", "reason"),
    [
        (NET.replace("2 3 10", "2 3 ten"), TRIPS, "net, line 5"),
        (NET[: NET.rindex("1\t3")], TRIPS, "has 2 links"),
        (NET, TRIPS.replace("3:5", "9:5"), "trips, line 4"),
        (NET, TRIPS.replace("3:5;", ""), "has 2 trips"),
    ],
)
def test_a_damaged_tntp_file_is_named(tmp_path, net, trips, reason):
    (tmp_path / "net").write_text(net)
    (tmp_path / "trips").write_text(trips)
    with pytest.raises(ValueError, match=reason):
        tntp.read(tmp_path / "net", tmp_path / "trips")
