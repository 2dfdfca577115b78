import json

import pandas as pd
import pytest

from dopf.errors import InputError
from dopf.io.sessions import builtin_sessions, holds_sessions, read_sessions

ZONE = "America/Los_Angeles"
ARRIVAL = pd.to_datetime(["2021-08-12 08:00", "2021-08-13 22:00"]).as_unit("ns").tz_localize(ZONE)
CLEAN = pd.DataFrame(
    {
        "arrival": ARRIVAL,
        "departure": ARRIVAL + pd.Timedelta("3h"),
        "energy": [0.0125, 0.004],
        "station": ["007", "2.10"],
    }
)
ITEMS = [
    {
        "connectionTime": f"{row.arrival.tz_convert('UTC'):%a, %d %b %Y %H:%M:%S} GMT",
        "disconnectTime": f"{row.departure.tz_convert('UTC'):%a, %d %b %Y %H:%M:%S} GMT",
        "doneChargingTime": None,
        "kWhDelivered": row.energy * 1000,
        "spaceID": "CA-1",
        "stationID": row.station,
        "timezone": ZONE,
        "userInputs": [{"kWhRequested": 30}],
    }
    for row in CLEAN.itertuples()
]
ACN = json.dumps({"_meta": {"site": "north"}, "_items": ITEMS})
HEADER = "arrival,departure,kWh\n"


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "sessions"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sessions(path, **options)

    return save_and_read


@pytest.mark.parametrize(
    "content",
    [
        ACN,
        ACN.encode("utf-16"),
        ACN.removesuffix("]}") + ",\n",
        json.dumps(ITEMS[::-1] + ITEMS[:1]),
        "\n".join(map(json.dumps, ITEMS)),
        pd.DataFrame(ITEMS).to_csv(),
        pd.DataFrame(ITEMS).to_csv(sep=";", decimal=",", index=False),
    ],
    ids=["export", "utf-16", "unclosed", "list", "lines", "csv", "semicolons"],
)
def test_acn_data(read, content):
    pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("arrival,departure,delivered_energy (kWh),station_id", "{a},{d},{kwh},{s}"),
        ("Start Date,End Date,Energy (Wh),EVSE ID", "{a:%d/%m/%Y %R},{d:%d/%m/%Y %R},{wh},{s}"),
        ("StartDate,StartTime,EndDate,EndTime,Energy,CP ID", "{a:%F,%R},{d:%F,%R},{kwh},{s}"),
        ("Start date,Start time,End time,Total kWh,Charger", "{a:%F,%R},{d:%R},{kwh},{s}"),
        ("Date,Start time,End time,Total kWh,Charger", "{a:%F,%R},{d:%R},{kwh},{s}"),
        ("plug_in,plug_out,energy_mwh,station", "{a:%FT%T%z},{d:%FT%T%z},{mwh},{s}"),
    ],
)
def test_other_operators_tables(read, header, form):
    rows = [
        form.format(a=a, d=d, mwh=energy, kwh=energy * 1e3, wh=energy * 1e6, s=station)
        for a, d, energy, station in CLEAN.itertuples(index=False)
    ]
    pd.testing.assert_frame_equal(read("\n".join([header, *rows]), time_zone=ZONE), CLEAN)


def test_columns_and_unit_by_option(read):
    text = "von,bis,Menge\n2024-01-01 08:00,2024-01-01 09:00,300\n"
    columns = {"arrival": "von", "departure": "bis", "energy": "Menge"}
    with pytest.raises(InputError, match="known as the arrival; name it in the option `columns`"):
        read(text)
    with pytest.raises(InputError, match="`energy_unit`"):
        read(text, columns=columns)
    assert list(read(text, columns=columns, energy_unit="kWh")["energy"]) == [0.3]


def test_unusable_sessions_are_dropped_with_a_note(read):
    frame = read(
        HEADER + "2024-01-01,2024-01-02,5\n2024-01-03,,5\n2024-01-05,2024-01-04,5\n"
        "2024-01-06,2024-01-07,0\n"
    )
    assert list(frame["arrival"].dt.day) == [1, 6]
    dropped = [note for note in frame.attrs["notes"] if note.startswith("Dropped 1 row")]
    assert [note[-8:] for note in dropped] == ["line 3).", "line 4)."]


def test_a_stay_through_the_repeated_hour(read):
    frame = read(HEADER + "2021-11-07 01:50,2021-11-07 01:10,2\n", time_zone=ZONE)
    assert list(frame["departure"] - frame["arrival"]) == [pd.Timedelta("20min")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ACN[:200], r"line 1, column \d+: is not valid JSON"),
        ('{"_items": []}', "has no sessions"),
        ("[1]", "session 1: '1' is not an object"),
        ("[" * 100_000, "nested too deeply"),
        (ACN.replace("4.0", '"lots"'), "session 2, column 'kWhDelivered': 'lots'"),
        (HEADER + "2024-01-01,2024-01-02,-5\n", "line 2, column 'kWh': .* negative"),
        (HEADER + "2024-01-01,2024-01-32,5\n", "line 2, column 'departure': '2024-01-32'"),
        (HEADER + "2024-01-02,2024-01-01,5\n", "before the arrival"),
        (HEADER + "01/02/2024 08:00,01/02/2024 09:00,5\n", "`day_first`"),
        (HEADER + "08:00,09:00,5\n", "line 2, column 'arrival': '08:00' has no date"),
        (HEADER + "8,17,5\n", "line 2, column 'arrival': '8' has no date"),
    ],
    ids=range(11),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (ACN, True),
        (HEADER + "2024-01-01,2024-01-02,5\n", True),
        ("start,end,kWh\n2024-01-01,2024-01-02,5\n2024-01-05,2024-01-07,5\n", True),
        ("start,end,kWh\n2024-01-01,2024-01-02,5\n2024-01-02,2024-01-03,5\n", False),
        ("time,kWh\n2024-01-01,5\n", False),
    ],
    ids=["json", "arrivals", "stays", "meter readings", "series"],
)
def test_telling_sessions_from_series(tmp_path, content, expected):
    (path := tmp_path / "data").write_text(content)
    assert holds_sessions(path, time_zone="UTC", duplicates="mean") is expected


def test_reference_export(reference_data):
    path = reference_data / "series" / "acndata_sessions_caltech.json"
    items = pd.DataFrame(json.loads(path.read_text())["_items"])
    frame = read_sessions(path)
    assert list(frame["arrival"]) == sorted(pd.to_datetime(items["connectionTime"], utc=True))
    assert frame["energy"].sum() == pytest.approx(items["kWhDelivered"].sum() / 1000)


def test_the_built_in_sessions_are_read_by_name_in_the_time_of_their_site():
    assert "acn" in builtin_sessions()
    sessions = read_sessions("acn")
    assert str(sessions["arrival"].dt.tz) == ZONE
    assert 6 <= sessions["arrival"].dt.hour.mode()[0] <= 9  # Both sites are workplaces.
    assert 0.005 < sessions["energy"].median() < 0.02
    with pytest.raises(InputError, match="acm: no such file or built-in sessions; there are acn"):
        read_sessions("acm")
