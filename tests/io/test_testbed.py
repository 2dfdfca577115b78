import re

import numpy as np
import pytest

import dopf
from dopf.cases.measurements import builtin_measurements
from dopf.io.testbed import LEVELS, read_testbed
from tests import bed

#: Table 1 of the paper: buses, links, plants, curtailable ones, loads, services, flexible MW, peak.
TABLE = {
    "5": (5, 4, 1, 1, 3, [1, 2, 3], [0.3, 0.6, 0.9], 11),
    "33": (33, 37, 4, 4, 32, [11, 22, 32], [0.62, 1.3, 2], 9),
    "77": (77, 76, 59, 6, 53, [11, 22, 33], [1.71, 3.41, 5.01], 18),
}


def check(source, size, tolerance):
    *counts, services, flexible, _ = TABLE[size]
    levels = [read_testbed(source, level) for level in LEVELS[:3]]
    one, network = levels[0], levels[0].network
    found = network.size, len(network.branches.names), len(one.plant_max), one.plants.size
    assert [*found, one.load_at.shape[1]] == counts
    assert [each.services.size for each in levels] == services
    amplitudes = [np.abs(each.services.signal).max(axis=1).sum() for each in levels]
    np.testing.assert_allclose(amplitudes, flexible, tolerance)
    slope, reach = (0.24, 6.8) if size == "5" else (0.2, 1.3)
    np.testing.assert_allclose(one.plants.rating.cuts[0], [[slope, 1, reach], [slope, -1, reach]])
    return one


@pytest.mark.parametrize("size", TABLE)
def test_the_builtin_beds_have_the_sizes_of_the_paper(size):
    sizes = check(f"anm{size}", size, 1e-3).load_at[0].sum(axis=1)
    days = builtin_measurements("load").days("load")[0]
    total = np.tensordot(
        sizes, days[np.random.default_rng(0).integers(365, size=(len(sizes), 365))], 1
    )
    assert np.nanmax(total) == pytest.approx(TABLE[size][-1], rel=0.1)


@pytest.mark.parametrize("size", TABLE)
def test_the_authors_beds_are_read(size, reference_data):
    processes = check(reference_data / "anm" / f"case{size}", size, 0.04).processes
    shapes = {name: parts[3].shape for name, parts in processes.items()}
    assert shapes == {"wind": (12, 3), "load": (8, 6), "sun": (10, 2)}


def test_a_spreadsheets_spelling_reads_the_same(tmp_path):
    plain, other = (bed.write(tmp_path / name) for name in ("plain", "other"))
    for path in other.rglob("*.csv"):
        text = path.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n")
        path.write_text(text.replace("wind;", "Wind;"), "utf-8-sig")
    one, two = read_testbed(plain), read_testbed(other)
    np.testing.assert_array_equal(one.load_at, two.load_at)
    np.testing.assert_array_equal(one.services.signal, two.services.signal)
    np.testing.assert_array_equal(one.plants.rating.cuts, two.plants.rating.cuts)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("devices", "2,load,4", "2,load,9", "line 3, column 'bus': '9' is not a bus"),
        ("devices", "2,load", "1,load", "line 3, column 'device': '1' is listed twice"),
        ("devices", "3,pv", "3,coal", "'coal' is not one of slack, load, wind, pv"),
        ("devices", "0.3,2.0", "0.3,", "line 2, column 'load_scale': '' is not a number"),
        ("devices", ",1,8,", ",0,8,", "lists no curtailable plant"),
        ("devices", "-0.5,0.5", "-0.5,2.5", "widen"),
        ("devices", "q_over_p", "tan", "no column 'q_over_p'"),
        ("flex_services", "1,2,4", "1,4,3", "'4' is not a load"),
        ("flex_services", "1,2,4", "1,2,3", "is not the bus of its device"),
        ("flex_services", ",3,medium", ",4,medium", "is not its number of rows"),
        ("flex_signals", "1,2,-0.3", "1,2,-0.2", "whose sum is not zero"),
        ("flex_signals", "1,2,", "1,1,", "line 6, column 'step': '1' is listed twice"),
        ("flex_signals", "1,0,0.2", "1,0,0", "cannot start a signal"),
        ("curtailment_price", "\n5,35.0", "", "has no row for hour 5"),
        ("curtailment_price", "35.0", "-35", "must be at least 0"),
        ("gmm_wind", "0.95", "1.5", "positive definite"),
        ("gmm_load", "1,0.7", "1,0.2", "the weights sum to 0.5"),
        ("network", "3 1 0 0", "3 1 2 0", "list them in devices.csv"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, file, old, new, message):
    with pytest.raises(dopf.InputError, match=re.escape(message)):
        read_testbed(bed.write(tmp_path, **{file: (old, new)}))


def test_the_folder_above_the_beds_names_them(tmp_path):
    bed.write(tmp_path / "four")
    with pytest.raises(dopf.InputError, match="its folders four are"):
        read_testbed(tmp_path)
