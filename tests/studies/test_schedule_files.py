"""Schedules as people and spreadsheets save them."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.studies import schedule_files
from jaxdcop.studies.schedule_files import read_schedule

CLEAN = "débit,b2\n0.5,-1.25\n0.001,2\n"
EXPECTED = [[0.5, -1.25], [0.001, 2]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, columns=None):
    path = tmp_path / "plan.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_schedule(path, columns).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace("débit,b2", " DÉBIT , B2 "),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("\n", ",\n"),
        "Limits for 2026; draft\n\n" + CLEAN,
        "Limits,\n" + CLEAN,
        "# made on 1 May, 2026\n" + CLEAN,
        CLEAN.split("\n", 1)[1],
        CLEAN.split("\n", 1)[1].encode("utf-8-sig"),
        CLEAN.replace("0.001", "1E-3"),
        CLEAN.replace("-", "\u2212"),
        '"a","b"\n"0,5","-1,25"\n"0,001","2"\n',
    ],
)
def test_all_give_the_clean_schedule(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, content, columns=2) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1.0,2\n,4\n", "row 3, column 1: is empty"),
        ("a,b\n1.0,\n3,4\n", "row 2, column 2: is empty"),
        ("a,b\n1.0,2\n\n3,4,5\n", "row 4, column 3"),
        ("a,b\n1.0,2\n3\n", "row 3, column 2"),
        ("1.0,x\n3,4\n", "row 1, column 2: 'x'"),
        ("a,b\n1.0,2\ntotal,4\n", "row 3, column 1: 'total'"),
        ("a,b\nnan,nan\n1.0,2\n", "row 2, column 1: 'nan' is not a finite"),
        ("a,b\n1e999,2\n", "row 2, column 1"),
        ("a\n1.0\n\n2.0\n", "row 3, column 1: is empty"),
        ("a\n\n1.0\n2.0\n", "row 2, column 1: is empty"),
        ("a\nabout 0.5\n2.0\n", "row 2, column 1: .* a header, or a mistyped number"),
        ("a\n1.O\n2.0\n", "row 2, column 1"),
        ("1,5\n2,25\n", "ambiguous: two columns, or one"),
        ("a;b\n1.234;5\n", "ambiguous: decimals, or thousands"),
        ('a,b\n"1,234",5\n', "ambiguous: decimals, or thousands"),
        ("a;b\n1,5;2.5\n", "both . and ,"),
        (",a,b\n0.5,0.5,2\n", "column 1 has no name"),
        ("0,1\n0.5,2\n", "a header, or an environment"),
        ("a,b\n", "no row of numbers"),
        (b"PK\3\4\x14\0\0\0", "not a text file"),
    ],
)
def test_faults_name_the_file_row_and_column(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"plan.csv: .*{message}"):
        read(tmp_path, content)


def test_a_known_width_is_checked_and_settles_decimal_commas(tmp_path):
    assert read(tmp_path, "b\n1,5\n2\n", columns=1) == [[1.5], [2]]
    assert read(tmp_path, "1,5\n2,25\n", columns=2) == [[1, 5], [2, 25]]
    with pytest.raises(ValueError, match=r"row 2, column 3: .* expected 3 columns, found 2"):
        read(tmp_path, CLEAN, columns=3)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_survive_any_dialect(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=rng.integers(1, 6, 2)) * 10.0 ** rng.integers(-8, 8)
    separator, mark = [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")][seed % 6]
    lines = [separator.join(repr(value).replace(".", mark) for value in row) for row in table.tolist()]
    header = [separator.join(f"b{k}" for k in range(table.shape[1]))] * rng.integers(2)
    text = rng.choice(["\n", "\r\n"]).join(header + lines)
    assert read(tmp_path, text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), table.shape[1]) == table.tolist()


def test_numpy_files(tmp_path):
    np.save(tmp_path / "b.npy", np.array(EXPECTED, ">f8"))
    np.savez(tmp_path / "one.npz", EXPECTED)
    np.savez(tmp_path / "tree.npz", demand=[1, 2], limits=EXPECTED)
    assert read_schedule(tmp_path / "b.npy").tolist() == read_schedule(tmp_path / "one.npz").tolist() == EXPECTED
    assert read_schedule(tmp_path / "tree.npz").keys() == {"demand", "limits"}
    for array, message in ((np.array([{}]), "plain arrays"), (np.array([[1, np.nan]]), r"nan at index \[0, 1\]")):
        np.save(tmp_path / "bad.npy", array)
        with pytest.raises(ValueError, match=message):
            read_schedule(tmp_path / "bad.npy")


def test_files_past_the_limits_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(schedule_files.LARGEST_TABLE + 1)
    with pytest.raises(ValueError, match="over the limit of 32 MiB"):
        read_schedule(tmp_path / "huge.csv")
    with (tmp_path / "liar.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(ValueError, match="too short"):
        read_schedule(tmp_path / "liar.npy")
    monkeypatch.setattr(schedule_files, "LARGEST_ARRAYS", 2**20)
    with zipfile.ZipFile(tmp_path / "dense.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b.npy", bytes(2**21))
    with pytest.raises(ValueError, match="unpacks to 2 MiB"):
        read_schedule(tmp_path / "dense.npz")


@pytest.mark.parametrize(
    "content",
    [
        pd.DataFrame(EXPECTED, columns=["a", "b"]).to_csv(),
        pd.DataFrame(EXPECTED).to_csv(),
        '"","a","b"\n"1",0.5,-1.25\n"2",0.001,2\n',
        '"a" "b"\n"1" 0.5 -1.25\n"2" 0.001 2\n',
    ],
)
def test_row_numbers_are_skipped(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, content, columns=2) == EXPECTED


@pytest.mark.parametrize("header", ["when,a,b\n", ",a,b\n", ""])
@pytest.mark.parametrize(
    "label", ["2026-01-0{}", "2026-01-01 0{}:00:00", "2026-01-01T0{}:00Z", "0{}.01.2026", "{}:30", "week {}", "1/{}/26"]
)
def test_dates_and_labels_are_skipped_with_a_line_that_says_so(tmp_path, header, label):
    name = r" \('when'\)" if header.startswith("when") else ""
    with pytest.warns(UserWarning, match=f"column 1{name} holds dates or labels"):
        assert read(tmp_path, f"{header}{label.format(1)},0.5,-1.25\n{label.format(2)},0.001,2\n") == EXPECTED


@pytest.mark.parametrize(
    ("content", "row"),
    [
        ('a,b\n"1,250.5","2,000"\n', [1250.5, 2000]),
        ("a;b\n1.250,5;2.000\n", [1250.5, 2000]),
        ("a;b\n1 250,5;1'000'000\n", [1250.5, 1e6]),
        ("a\n1\u202f250,5\n", [1250.5]),
        ("a,b\n(3.5),5%\n", [-3.5, 0.05]),
        ("a\n\uff10\uff0e\uff15\n", [0.5]),
    ],
)
def test_a_number_is_read_where_only_one_reading_fits(tmp_path, content, row):
    assert read(tmp_path, content) == [row]


def test_named_columns_match_in_any_order_and_letter_case(tmp_path):
    frame = pd.DataFrame({"Price ": [-1.25, 2], "note": ["cold", ""], "DEMAND": [0.5, 0.001]})
    frame.to_csv(tmp_path / "plan.csv")
    assert read_schedule(tmp_path / "plan.csv", names=["demand", "price"]).tolist() == EXPECTED
    problem = jd.Problem(
        lambda x, p: x[0] * p["demand"] + p["price"], bounds=([1], [1]), parameters=["demand", "price"]
    )
    assert jd.solve(problem, frame, key=KEY, solver="mode").f.tolist() == [-0.75, 2.001]
    with pytest.raises(ValueError, match="no columns named 'demand'"):
        jd.solve(problem, frame.drop(columns="DEMAND"), key=KEY)


@pytest.mark.parametrize("names", [None, ["a", "b"]])
@pytest.mark.parametrize("label", ["Total", "SUM:", "Grand total"])
def test_a_summary_row_is_no_environment(tmp_path, label, names):
    (tmp_path / "plan.csv").write_text(f"day,a,b\nMonday,1,2\nTuesday,3,4\n{label},4,6\n")
    with pytest.raises(ValueError, match=r"row 4, column 1: .* marks a summary"):
        read_schedule(tmp_path / "plan.csv", names=names)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("date,demand,price\n46082,1250.5,31.25\n46083,1300,30\n", "1 .'date'"),
        ("demand,Start date,price\n1250.5,20260301,31.25\n1300,20260302,30\n", "2 .'Start date'"),
        ("demand,price,date\n1250.5,31.25,2026-03-01\n1300,30,2026-03-02\n", "3 .'date'"),
        ("demand;price;why\n1250,5;31,25;\n1300;30;cold, and 2 units are down\n", "3 .'why'"),
        ("demand,price,remarks\n1250.5,31.25,2 units down\n1300,30,\n", "3 .'remarks'"),
        ("1250.5,31.25,cold\n1300,30,mild\n", "3 holds"),
    ],
)
@pytest.mark.parametrize("columns", [None, 2])
def test_dates_and_remarks_are_skipped_in_any_column(tmp_path, content, column, columns):
    with pytest.warns(UserWarning, match=f"column {column}.* skipped"):
        assert read(tmp_path, content, columns) == [[1250.5, 31.25], [1300, 30]]


def test_numbers_under_the_header_of_a_date_are_kept_if_they_are_needed_or_are_no_dates(tmp_path):
    assert read(tmp_path, "date,demand\n46082,1.5\n", columns=2) == [[46082, 1.5]]
    assert read(tmp_path, "time,demand\n0.25,46082\n") == [[0.25, 46082]]
