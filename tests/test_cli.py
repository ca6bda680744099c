import pandas as pd
import pytest
import xarray as xr

from ecocapture import JollySeber, MultistateCJS, Occupancy, Param
from ecocapture.cli import main
from tests.catalogue import simulated


@pytest.fixture
def file(tmp_path):
    simulated("js_full").to_csv(tmp_path / "birds.csv", index=False)
    return str(tmp_path / "birds.csv")


def test_fit_prints_and_saves_what_the_library_gives(file, tmp_path, capsys):
    pent = Param("~ time", fixed={"time == 3": 0})
    expected = JollySeber("~ sex", 0.5, pent, times=[1, 2, 3, 5]).fit(simulated("js_full"))
    command = ["fit", file, "--model", "JollySeber", "--phi", "~ sex", "--p", "0.5"]
    command += ["--fix", "pent", "time == 3", "0", "--times", "1,2,3,5"]
    assert main([*command, "-o", str(tmp_path / "out.csv")]) == 0
    assert capsys.readouterr().out == expected.summary() + "\n"
    saved = pd.read_csv(tmp_path / "out.csv").query("quantity == 'N'").reset_index()
    pd.testing.assert_frame_equal(
        saved[list(expected.estimates_["N"])], expected.estimates_["N"], check_dtype=False
    )
    assert main([*command, "-o", str(tmp_path / "out.nc")]) == 0
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected.to_xarray())


def test_inp_groups(tmp_path, capsys):
    (tmp_path / "a.inp").write_text("110 5 3; 101 2 2; 111 4 6; 100 9 7;")
    command = ["fit", str(tmp_path / "a.inp"), "--model", "CormackJollySeber", "--phi", "~ sex"]
    assert main(command) == 2
    assert "--inp-groups" in capsys.readouterr().err
    assert main([*command, "--inp-groups", "sex", "Male,Female"]) == 0
    assert "38 animals" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("extra", "code", "message"),
    [
        (["--phi", "~ sx"], 2, 'Did you mean "sex"'),
        (["--pent", "~ 1"], 2, "CormackJollySeber has no --pent"),
        (["-o", "out.txt"], 2, "must end in .csv or .nc"),
        (["-o", "FILE"], 2, "would overwrite the data"),
        (["--max-iter", "1"], 3, "did not converge"),
    ],
)
def test_failures_have_a_message_and_a_code(file, capsys, extra, code, message):
    extra = [file if word == "FILE" else word for word in extra]
    assert main(["fit", file, "--model", "CormackJollySeber", *extra]) == code
    assert message in capsys.readouterr().err


def test_a_models_own_arguments(tmp_path, capsys):
    simulated("states").to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "--model", "MultistateCJS", "--impossible", "C:A"]
    assert main([*command, "--index", "p", "[0, 0, 1]", "--states", "C,B,A"]) == 0
    model = MultistateCJS(p=Param(index=[0, 0, 1]), states="CBA", impossible=["CA"])
    assert capsys.readouterr().out == model.fit(simulated("states")).summary() + "\n"


def test_occupancy(tmp_path, capsys):
    simulated("dynamic").to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "--model", "Occupancy", "--surveys", "2,2,1"]
    assert main([*command, "--gamma", "~ forest", "--certain", "~ 1"]) == 0
    model = Occupancy(gamma="~ forest", surveys=[2, 2, 1], certain="~ 1")
    assert capsys.readouterr().out == model.fit(simulated("dynamic")).summary() + "\n"


def test_files_are_read_with_care(tmp_path, capsys):
    X = simulated("cjs")
    X.assign(ch=X["ch"].astype(int)).to_excel(path := str(tmp_path / "a.xlsx"), index=False)
    (tmp_path / "rain").write_bytes("Rain\nx;rain\na;0,5\nb;1,5\nc;0,25\nd;-\n".encode("utf-16"))
    command = ["fit", path, "--model", "JollySeber", "--phi", "~ rain"]
    command += ["--occasion-data", str(tmp_path / "rain")]
    assert main(command) == 2
    assert "--n-occasions" in capsys.readouterr().err
    assert main([*command, "--n-occasions", "4"]) == 0
    model = JollySeber("~ rain", occasion_data={"rain": [0.5, 1.5, 0.25, None]}).fit(X)
    assert capsys.readouterr().out == model.summary() + "\n"
    assert main(["describe", path, "--n-occasions", "4", "--groups", "sex"]) == 0
    assert "recaptures" in capsys.readouterr().out
