"""Every way of saving one table gives that table, in a short file and in a long one."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError


@pytest.fixture(scope="module", params=[4, 450], ids=["short", "long"])
def clean(request):
    values = np.random.default_rng(0).uniform(-3000, 3000, (request.param, 2)).round(2)
    index = pd.date_range("2024-01-30", periods=request.param, freq="h", name="time", unit="ns")
    return pd.DataFrame(values, index, ["p_671.2", "Süd"])


def german(frame):
    swap = str.maketrans(",.", ".,")
    cells = frame.map(lambda value: f"{value:,.2f}".translate(swap))
    return cells.to_csv(sep=";", date_format="%d.%m.%Y %H:%M")


def below_header(frame, line):
    return frame.to_csv().replace("\n", f"\n{line}\n", 1)


SAVED = {
    "plain": lambda f: f.to_csv(),
    "gzip": lambda f: gzip.compress(f.to_csv().encode()),
    "bom": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16 tabs": lambda f: f.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "windows": lambda f: german(f).encode("cp1252"),
    "decomposed accents": lambda f: f.to_csv().replace("ü", "u\u0308"),
    "pipes": lambda f: f.to_csv(sep="|"),
    "aligned with spaces": lambda f: f.to_csv(date_format="%Y-%m-%dT%H:%M").replace(",", "   "),
    "spaces after commas": lambda f: f.to_csv(quoting=1).replace(",", ", "),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda f: f.to_csv(decimal=","),
    "thousands": lambda f: f.map("{:,.2f}".format).to_csv(),
    "swiss": lambda f: f.map(lambda v: f"{v:,.2f}".replace(",", "\u2019")).to_csv(sep=";"),
    "french": lambda f: re.sub(r"\.(\d{3},)", "\u202f\\1", german(f)),
    "sep line": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "lines in one cell": lambda f: "".join(f'"{line}"\n' for line in f.to_csv().splitlines()),
    "title": lambda f: "Loads, north feeder\n\n" + f.to_csv(),
    "padded title": lambda f: "Lasten 2024;;\n;;\n" + german(f),
    "metadata": lambda f: "Site,North\nLatitude,52.1\nExported,2024-03-01\n" + f.to_csv(),
    "metadata table": lambda f: "lat,lon,height\n52.1,5.2,8\n\n" + f.to_csv(),
    "descriptions": lambda f: below_header(f, "TS,load,price\n,Avg,Smp"),
    "spaces in times": lambda f: f.to_csv().replace(",", " "),
    "export details below": lambda f: f.to_csv() + "Rows: 4\nGenerated,2024-03-01 12:00\n",
    "commented header": lambda f: "# made by a logger\n# " + f.to_csv(),
    "groups": lambda f: "When,Values,\n" + f.to_csv(),
    "units": lambda f: below_header(f, ",MW,EUR/MWh"),
    "empty rows": lambda f: below_header(f, "\n,,\n  ") + ",,\n\n",
    "comment inside": lambda f: f.iloc[:2].to_csv() + "# a,b,c\n" + f.iloc[2:].to_csv(header=False),
    "joined files": lambda f: f.iloc[:2].to_csv() + "\ufeff" + f.iloc[2:].to_csv(),
    "trailing separator": lambda f: f.to_csv(lineterminator=",\n"),
    "totals": lambda f: f.to_csv() + "Total,1.5,2.5\n\nSource: the utility\n",
    "unnamed time": lambda f: f.rename_axis(None).to_csv(),
    "row numbers": lambda f: f.reset_index().to_csv(),
    "time last": lambda f: f.reset_index().iloc[:, [1, 2, 0]].to_csv(index=False),
    "remarks": lambda f: f.assign(note='checked,\n"twice"').to_csv(),
    "newest first": lambda f: f.iloc[::-1].to_csv(),
    "repeated row": lambda f: pd.concat([f, f.iloc[:1]]).to_csv(),
    "row per series": lambda f: f.T.to_csv(),
    "long": lambda f: f.melt(ignore_index=False).to_csv(),
    "capitals": lambda f: f.to_csv().replace("time,p_", "TIME ,P "),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_saved_forms_give_the_clean_table(read, clean, save):
    pd.testing.assert_frame_equal(read(save(clean)), clean, check_freq=False, check_exact=True)


def test_errors_name_the_line_after_a_title_and_blank_lines(read, clean):
    lines = ("Title\n\n" + below_header(clean, "")).split("\n")
    lines[-3] += "x"
    with pytest.raises(InputError, match=rf"data.csv: line {len(lines) - 2}, column 'Süd': .*x'"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "line 1: two columns are named 'a'"),
        ("time,p_2,x,p_2\n2024-01-01,1,2,3\n", "line 1: two columns are named 'p_2'"),
        ("t,a,t,b\n2024-01-01,1,2024-01-02,3\n", "line 2, column 't .2.': has other times"),
        ("a,b\n1.5,2\n3\n4,5\n", "line 3: has 1 field where the table has 2"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2: has 4 fields .* lack names.* decimal comma"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3: a quote is never closed"),
        ("18,19\n0.1,0.2\n0.3,0.4\n", "names or values; set the option `header` to 1"),
        ("1,5\n2,25\n", "two columns or be decimal marks"),
        ("<html><body>404</body></html>", "HTML"),
        ("a\n1\nfault\n3\n4\n5\n", "line 3, column 'a': 'fault'"),
        ("a,b\n1,fault\n2,3\n4,5\n", "line 2, column 'b': 'fault'"),
        ("a,b\n1,2\nx,y\n3,4\n5,6\n7,8\n", "line 3, column 'a': 'x'"),
        ("a,b\n1,2\n3,4\n5,6\nx,8\n", "line 5, column 'a': 'x'"),
        ("time,a\nsoon,1\n2024-01-02,2\n2024-01-03,3\n", "line 2, column 'time': 'soon'"),
        ("time,a\n2024-01-02,2\n2024-01-03,3\n2024-01-0", "line 4"),
        ("name,a,b\np_2,1,2\np_3,1,2\n", "turn the table"),
    ],
)
def test_broken_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5,2\n3,4\n", {}, {"column_1": [1.5, 3], "column_2": [2, 4]}),
        ("18,19\n0.1,0.2\n", {"header": 1}, {"18": [0.1], "19": [0.2]}),
        ("18,19\n0.1,0.2\n", {"header": 0}, {"column_1": [18, 0.1], "column_2": [19, 0.2]}),
        ("time,18,19\n2024-01-01,1,2\n2024-01-02,3,4\n", {}, {"18": [1, 3], "19": [2, 4]}),
        ("price\n1,5\n2\n3,25\n", {}, {"price": [1.5, 2, 3.25]}),
        ("net load\n1 200,5\n2 300\n", {}, {"net load": [1200.5, 2300]}),
        ("1,5\n2,25\n", {"decimal": ","}, {"column_1": [1.5, 2.25]}),
        ('"price, EUR"\n"1,5"\n', {}, {"price, EUR": [1.5]}),
        ("a b\n1 2\n3 4\n", {}, {"a": [1, 3], "b": [2, 4]}),
        (",a\n0,1.5\n1,2.5\n", {}, {"a": [1.5, 2.5]}),
        ("a~b\n1~2\n", {"separator": "~"}, {"a": [1], "b": [2]}),
        ("p,q\n1,2\n3,4\n", {}, {"p": [1, 3], "q": [2, 4]}),
        ("Title,of it\nV,A\n1,2\n3,4\n", {"header": 2}, {"V": [1, 3], "A": [2, 4]}),
        ("a,b,note\n1,2,ok\n3,4\n", {}, {"a": [1, 3], "b": [2, 4]}),
        ("Export\na;Qualität;b;Qualität\n1,5;L1;2;L2\n", {}, {"a": [1.5], "b": [2]}),
        ("a,f,b,f\n1,0,2,9\n", {}, {"a": [1], "f": [0], "b": [2], "f (2)": [9]}),
        ("t,a,t,b\n2024-01-01,1,2024-01-01,3\n", {}, {"a": [1], "b": [3]}),
        ("N,,S\nx,y,x\n1,2,3\n", {}, {"N x": [1], "y": [2], "S x": [3]}),
    ],
)
def test_headers(read, text, options, expected):
    assert read(text, **options).to_dict("list") == expected
