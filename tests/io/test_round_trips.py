"""Random data, written in each format and as people save it, and then read again."""

import csv
import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from ecocapture import CaptureHistories, read_histories, read_table, write_inp
from ecocapture.histories.parsing import parse_histories

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d"]
DATES += [
    "%Y/%m/%d %H:%M",
    "%d %B %Y",
    "%m/%d/%Y %I:%M:%S %p",
    "%Y-%m-%dT%H:%M:%SZ",
    "%a, %d %b %Y",
]
LAYOUTS = ["ch", "y", "y.", "years", "dates"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_data(rng):
    n, n_occasions = rng.integers(6, 30), rng.integers(2, 14)
    codes = rng.choice(list(pick(rng, ["01", "001.", "0AB", "0012."])), (n, n_occasions))
    codes[0, :2] = ["0", "1"]
    return pd.DataFrame(
        {
            "ch": ["".join(row) for row in codes],
            "freq": rng.choice([1, 2, 37, -1, pick(rng, [5, 2.5])], n),
            "site": rng.choice(["Mündung", "Côte 2", "north, upper"], n),
            "mass": np.append(0.25, rng.normal(0, 40, n - 1).round(pick(rng, [1, 2, 3]))),
        }
    )


def assert_same(found, X, columns=("site", "mass")):
    ours, theirs = parse_histories(found), parse_histories(X)
    assert np.char.upper(ours.text()).tolist() == theirs.text().tolist()
    np.testing.assert_array_equal(ours.weight, theirs.weight)
    np.testing.assert_array_equal(ours.lost, theirs.lost)
    for name in columns:
        a, b = (t[name].str.lower() if name == "site" else t[name] for t in (found, X))
        pd.testing.assert_series_equal(a, b, check_dtype=False, check_exact=True)


def as_cells(X, layout, rng):
    """A header and rows, with numbers as numbers."""
    n, missing = len(X["ch"][0]), pick(rng, ["NA", "-", ".", "n/a"])
    names = {
        "ch": ["ch"],
        "y": [f"y{t + 1}" for t in range(n)],
        "y.": [f"y.{t + 1}" for t in range(n)],
        "years": [1995 + t for t in range(n)],
        "dates": list(
            pd.date_range("2019-04-25", periods=n, freq="7D").strftime(pick(rng, DATES[:6]))
        ),
    }[layout]
    rows = [[*names, *X.columns[1:]]]
    for ch, *others in X.to_numpy().tolist():
        events = [ch] if layout == "ch" else [missing if code == "." else code for code in ch]
        rows.append([*events, *(missing if pd.isna(value) else value for value in others)])
    return rows


def roughen(rows, rng):
    """Titles, empty rows and columns, stray spaces and letter case, each half of the time."""
    if rng.random() < 0.5:
        case = pick(rng, [str.upper, str.title])
        rows[0] = [
            case(x)
            if isinstance(x, str) and isinstance(rows[0][0], str) and rows[0][0][0] in "cy"
            else x
            for x in rows[0]
        ]
    for change in (pick(rng, [str.upper, str.lower]), lambda x: f" {x}\xa0 "):
        if rng.random() < 0.5:
            rows[1:] = [
                [change(x) if isinstance(x, str) and rng.random() < 0.5 else x for x in row]
                for row in rows[1:]
            ]
    for _ in range(rng.integers(3)):
        k = rng.integers(len(rows[0]) + 1)
        rows = [[*row[:k], "", *row[k:]] for row in rows]
    blank = pick(rng, [[], [""] * len(rows[0])])
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), blank)
    titles = [["Birds, 2019; by A. Smith", *blank[1:]], ["Exported 2020-01-05", *blank[1:]]]
    return titles[: rng.integers(3)] + rows


def saved(rows, rng):
    if rng.random() < 0.15:
        book, file = Workbook(), io.BytesIO()
        for row in rows:
            book.active.append([None if x == "" else x for x in row])
        book.save(file)
        return file.getvalue()
    mark, file = pick(rng, ".,"), io.StringIO()
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(file, delimiter=pick(rng, ",;\t"), lineterminator="\n", quoting=quoting)
    writer.writerows(
        [[repr(x).replace(".", mark) if isinstance(x, float) else x for x in row] for row in rows]
    )
    return encoded(file.getvalue(), rng)


def encoded(text, rng):
    return text.replace("\n", pick(rng, ["\n", "\r\n", "\r", "\r\r\n"])).encode(
        pick(rng, ENCODINGS)
    )


def as_table(X, rng):
    return saved(roughen(as_cells(X, pick(rng, LAYOUTS), rng), rng), rng)


def as_rmark(X, rng, header="ch freq site mass"):
    gap = pick(rng, [" ", "   ", "\t"])
    rows = [header.split(), *([a, str(b), f'"{c}"', str(d)] for a, b, c, d in X.to_numpy())]
    return encoded("".join(gap.join(row) + "\n" for row in rows), rng)


def as_esurge(X, rng):
    return as_rmark(X, rng, "H: S: $COV:site COV:mass")


def as_pao(X, rng):
    n = len(X["ch"][0])
    rows = [
        "\t".join([*ch.replace(".", "-"), str(freq)]) for ch, freq in X[["ch", "freq"]].to_numpy()
    ]
    lines = [
        f"{len(X)}\t{n}",
        *rows,
        "2",
        "site",
        *X["site"],
        "mass",
        *map(str, X["mass"]),
        "0",
        str(n),
        "Title",
    ]
    return encoded("\n".join(lines), rng)


@pytest.fixture
def read(tmp_path):
    def from_bytes(content, reader=read_histories, **options):
        (path := tmp_path / "data").write_bytes(content)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(only in case|not UTF-8)", UserWarning)
            return reader(path, **options)

    return from_bytes


def test_tables_as_people_save_them(read):
    for seed in range(100):
        X = random_data(rng := np.random.default_rng(seed))
        X.loc[1, ["site", "mass"]] = np.nan
        assert_same(read(as_table(X, rng)), X)


@pytest.mark.parametrize("write", [as_rmark, as_esurge, as_pao])
def test_other_programs_formats(read, write):
    for seed in range(40):
        X = random_data(rng := np.random.default_rng(seed))
        X = X.assign(ch=X["ch"].str.replace("[AB]", "2", regex=True)) if write is as_pao else X
        assert_same(read(write(X, rng)), X)


def as_inp(X, rng, folder):
    write_inp(X, folder / "written")
    text = (folder / "written").read_text("utf-8")
    return encoded(text.replace(";\n", pick(rng, [";\n", " ;\t\n\n", "\n;\n"])), rng)


def test_write_inp(read, tmp_path):
    for seed in range(40):
        X = random_data(rng := np.random.default_rng(seed))
        X = X.assign(id=[f"R {k}" for k in X.index], mass=X["mass"] / 3)
        assert_same(read(as_inp(X, rng, tmp_path)), X, ["site", "mass", "id"])


@pytest.mark.parametrize("spelling", DATES)
def test_captures_with_dates_in_any_spelling(read, spelling):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2016-01-01 14:05") + pd.to_timedelta(rng.integers(1460, size=60), "D")
    ids = [f"{k:04}" for k in rng.integers(25, size=60)]
    expected = CaptureHistories().fit_transform(pd.DataFrame({"id": ids, "date": days}))
    for _ in range(5):
        rows = [
            ["ID", "Date", "mass"],
            *zip(ids, days.strftime(spelling), np.arange(60.0).tolist(), strict=True),
        ]
        table = read(saved(roughen(list(map(list, rows)), rng), rng), read_table)
        pd.testing.assert_frame_equal(CaptureHistories().fit_transform(table), expected)


def mangled(content, rng):
    data = bytearray(content)
    for _ in range(rng.integers(1, 5)):
        k, n = rng.integers(len(data) + 1), rng.integers(1, 12)
        junk = [b"", b";", b'"', b"/*", b"*/", b"\n", b",", b" ", b"-", b"1e999", b"\0", b"9" * 30]
        data[k : k + pick(rng, [0, 1, n, len(data)])] = pick(rng, [*junk, rng.bytes(n), data[:n]])
    return bytes(data)


@pytest.mark.parametrize("n_files", [400, pytest.param(20_000, marks=pytest.mark.slow)])
def test_mangled_files_are_read_or_refused_by_name(read, tmp_path, n_files):
    blocks = [b"recovery matrix group=1;\n4 2;\n3;\n20 20;\n", b"known fate group=1;\n9 2;\n7 1;\n"]
    blocks += [b"nest survival group=1;\n1 4 6 1 1;\n", b"site,visit,y\na,1,0\na,2,1\nb,1,0\n"]
    writers = [as_table, as_rmark, as_esurge, as_pao, lambda X, rng: pick(rng, blocks)]
    writers += [lambda X, rng: as_inp(X, rng, tmp_path)]
    n_read = 0
    for seed in range(n_files):
        X = random_data(rng := np.random.default_rng(seed))
        content = mangled(pick(rng, writers)(X, rng), rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(Refused):
            n_read += len(refusing(read, content, pick(rng, [read_histories, read_table]))) > 0
    assert 0 < n_read < n_files


class Refused(Exception):
    pass


def refusing(read, content, reader):
    """Only our own refusals pass: they are sentences, where a library's are not."""
    try:
        return read(content, reader)
    except ValueError as error:
        if str(error).endswith("."):
            raise Refused from None
        raise
