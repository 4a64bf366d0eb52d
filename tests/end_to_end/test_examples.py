"""Each example runs, and gets its known answer."""

import runpy
from pathlib import Path

import numpy as np
import problems
import pytest

ROOT = Path(__file__).parents[2]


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


def test_methods(run):
    found = run("methods")
    x, F = found["x"], found["problem"].F[found["x"]]
    assert len(found["runs"]) == 6
    for result in found["runs"].values():  # x is its own prox: a soft threshold about 0.5, and a clip
        moved = result[x - F] - 0.5
        expected = np.clip(0.5 + np.sign(moved) * np.maximum(abs(moved) - 0.25, 0), 0, 2)
        assert result.status == "optimal" and abs(result[x] - expected).max() < 1e-4


def test_paper_experiment(run, capsys):
    run("paper_experiment")
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[2:14]] == [str(k) for k in range(12)]
    assert [float(line.split()[-1]) < 1e-6 for line in lines if "optimal" in line] == [True] * 3
    np.testing.assert_allclose(
        np.array(lines[-1].split()[1:], dtype=float), problems.section4().answer, atol=1e-4
    )


def test_exchange(run):
    found = run("exchange")
    p, x, owned = found["p"].value, found["x"].value, found["owned"]
    np.testing.assert_allclose(x, found["tastes"] * (owned @ p)[:, None] / p)
    np.testing.assert_allclose(x.sum(axis=0), owned.sum(axis=0))


def test_control(run):
    """At rest, u = 2(1 - s) and w = -(s + 1) hold the state at s = u + w."""
    found = run("control")
    assert found["state"].value[50] == pytest.approx(0.25, abs=0.03)
    assert max(found["game"].deviation_gains().values()) < 1e-8
    assert Path("control.png").stat().st_size > 1000


def test_coordination(run):
    found = run("coordination")
    np.testing.assert_allclose(sorted(r[found["x"]][0] for r in found["results"]), [0, 2 / 3, 1], atol=1e-8)


def test_stackelberg(run):
    found = run("stackelberg")
    np.testing.assert_allclose([found["lead"].value, *found["q"].value, found["profit"].value], [6, 2, 2, 12])


def test_toll(run):
    found = run("toll")
    np.testing.assert_allclose(found["values"][0], 552)
    np.testing.assert_allclose([found["best"], found["least"]], [13, 511])
    found["toll"].value = 0.0
    found["roads"].solve()
    assert found["roads"].jacobian(found["objective"], found["toll"]) == pytest.approx(-67 / 13)
    assert Path("toll.png").stat().st_size > 1000


def test_the_gallery_redraws_every_picture(run, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["gallery", "pictures"])
    run("gallery")
    assert "The solution is [2. 2.]." in capsys.readouterr().out
    drawn = {path.name: path.stat().st_size for path in Path("pictures").iterdir()}
    assert set(drawn) == {path.name for path in (ROOT / "docs" / "pictures").iterdir()}
    assert all(1000 < size < 40_000 for size in drawn.values())
