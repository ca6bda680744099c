import pandas as pd
import pytest

from ecocapture import read_histories
from tests.shared import load, shared_path

SEXES = {"sex": ["M", "F"]}
INP = "/* two\n groups; */\nglabel(1)=Males;\n/* a */0110 2 0 1.5;\n1.01\n 1 -3 2e1 ; /* b */\n"
CSV = 'ch,freq,sex,mass\n"0110",2,M,1.5\n1.01,1,M,20\n1.01,-3,F,20\n'
EXPECTED = pd.DataFrame(
    {"ch": ["0110", "1.01", "1.01"], "freq": [2, 1, -3], "sex": list("MMF"), "mass": [1.5, 20, 20]}
)


def read(tmp_path, content, **options):
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_histories(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_both_formats_give_one_table(tmp_path, encoding, end):
    inp, *tables = (
        text.replace("\n", end).encode(encoding)
        for text in (INP, CSV, CSV.replace(",", ";"), CSV.replace(",", "\t"))
    )
    pd.testing.assert_frame_equal(read(tmp_path, inp, groups=SEXES, covariates=["mass"]), EXPECTED)
    for table in tables:
        pd.testing.assert_frame_equal(read(tmp_path, table), EXPECTED)


def test_a_lone_column_of_histories(tmp_path):
    assert read(tmp_path, "ch\n0110\n1010\n")["ch"].tolist() == ["0110", "1010"]


def test_labels_with_leading_zeros_stay_text(tmp_path):
    assert read(tmp_path, "ch,site\n11,01\n10,1\n")["site"].tolist() == ["01", "1"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (INP, {}, "3 numbers after its history.*groups="),
        (INP, {"groups": SEXES}, "2 frequency and 0 covariate"),
        (INP, {"groups": ["sex"]}, "list its labels"),
        ("110 1;\n101 2\n011 1;\n111 1;", {}, "line 2 has no closing semicolon"),
        ("110 1;\n101 2", {}, "line 2 has no closing semicolon"),
        ("110 1;\n101 2 3;\n011 1;", {}, 'line 2 \\("101 2 3"\\) has 2 numbers, not 1'),
        ("110 1;\n101 two;", {}, 'line 2 has "two"'),
        ("110 1;\n/* note\n101 1;", {}, "comment that opens on line 2"),
        ("110 1;\n\n10 1;\n011 1;", {}, 'line 3 \\(ch "10"\\) has 2 occasions'),
        ("recovery matrix group=1;\n1 2;", {}, "block"),
        ("ch,freq\n110,1\n101\n", {}, "line 3 has 1 fields"),
        ("ch,freq\n110,1\n101,\n", {}, "line 3 .* has freq"),
        ("ch;mass\n110;1,5\n", {}, 'line 2 has "1,5".*decimal point'),
        ("ch,mass\n110,2\n101,\u22121.5\n", {}, "line 3 has .*like -1234.5"),
        ("y1,y2\n1,0\n1,\n", {}, 'line 3 has a blank in "y2"'),
        ("ch,a,a\n110,1,2\n", {}, 'two columns "a"'),
        (CSV, {"groups": SEXES}, "leave them out"),
        ("ch,site\n110,Sète\n".encode("cp1252"), {}, "line 2 is not utf-8.*encoding="),
        ("", {}, "empty"),
    ],
)
def test_bad_files_are_refused_by_line(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("inp", "twin", "options"),
    [
        ("dipper.inp", "dipper.csv", {"groups": {"sex": ["Male", "Female"]}}),
        ("chase.inp", "chase_salmon.csv", {"groups": {"group": ["adult", "jack"]}}),
        ("capsid.inp", "capsid.csv", {}),
        ("wolf.inp", "wolf.csv", {}),
        (
            "blckduck.inp",
            "blackduck.csv",
            {"covariates": ["BirdAge", "Weight", "Wing_Len", "condix"]},
        ),
    ],
)
def test_real_files_equal_their_csv_twins(inp, twin, options):
    def counts(X):
        X = X.assign(freq=X.get("freq", 1)).query("freq != 0")
        return X.assign(lost=X["freq"] < 0).groupby([*X.columns.drop("freq"), "lost"])["freq"].sum()

    found = read_histories(shared_path(f"data/raw/{inp}"), **options)
    assert counts(found).to_dict() == counts(load(twin)).to_dict()
