from pathlib import Path

import numpy as np
import opendssdirect
import pytest

import dopf
from tests.circuits import BASES, FEEDER


def test_reading_leaves_no_trace(read, tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    editor = tmp_path / "editor.sh"
    editor.write_text(f"#!/bin/sh\ntouch {tmp_path}/launched\n")
    editor.chmod(0o755)
    (tmp_path / "shape.csv").write_text("1\n2\n")
    before = sorted(tmp_path.rglob("*"))
    network = read(
        bases=f"""{BASES}
        Set Editor={editor} DataPath={tmp_path} TraceControl=yes Recorder=yes Log=yes
        New LoadShape.day npts=2 mult=(file=shape.csv) action=dblsave
        New EnergyMeter.head line.main
        New Generator.traced bus1=end kv=12.47 kw=10 debugtrace=yes
        Set Demand=true
        Solve
        EnergyMeter.head.action=zonedump
        Show Voltages
        Sho Currents
        Export Voltages {tmp_path}/voltages.csv
        "Export" Powers powers.csv
        Save Circuit dir={tmp_path}/saved
        Dump
        Plot Profile
        FileEdit shape.csv
        DOScmd {editor}
        CD {tmp_path}
        """
    )
    assert sorted(tmp_path.rglob("*")) == sorted([*before, tmp_path / "feeder.dss"])
    assert Path.cwd() == elsewhere
    assert "doscmd, dump, export, fileedit, plot, save, show" in network.notes[0]


def test_the_users_own_engine_is_undisturbed(read):
    opendssdirect.Text.Commands("clear\nnew circuit.mine basekv=33")
    folder = opendssdirect.Basic.DataPath()
    read()
    assert opendssdirect.Circuit.Name() == "mine"
    assert opendssdirect.Basic.AllowChangeDir()
    assert opendssdirect.Basic.DataPath() == folder


@pytest.mark.parametrize(
    "line",
    [
        "New Generator.g bus1=end UserModel=model.dll",
        "New Storage.s bus1=end\n~ dynadl=model.dll",
        "New Generator.g bus1=end D=1 model.dll",
        "New PVSystem.p bus1=end\nPVSystem.p.userm=model.dll",
    ],
)
def test_no_library_is_loaded(read, line):
    with pytest.raises(dopf.InputError, match=r"does not load the user-written model 'model\.dll'"):
        read(line)


def test_includes_are_found_as_on_windows(read, tmp_path):
    (parts := tmp_path / "My Parts").mkdir()
    (parts / "Loads.DSS").write_text("Redirect more\nRedirect ..\\blank.dss", encoding="utf-16")
    (parts / "more.dss").write_bytes(b"! 20 \xb0C\r\nNew Load.b bus1=end kw=200\r\n")
    (tmp_path / "blank.dss").write_text("\n")
    network = read('var @part="my parts\\loads.dss"\nRedirect @part\nRedirect BLANK.dss')
    assert network.load_p.sum() == pytest.approx(0.5)


def test_compile_moves_to_the_scripts_folder(read, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "first.dss").write_text("! nothing")
    (tmp_path / "sub" / "second.dss").write_text("Load.house.kw=100")
    assert read("Compile (sub/first.dss)\nRedirect second.dss").load_p.sum() == pytest.approx(0.1)


def test_data_files_reach_the_engine(read, tmp_path):
    (tmp_path / "Efficiency curve.csv").write_text("0,0.5\n2,0.5\n")
    lines = 'New XYcurve.e npts=2 csvfile="efficiency curve.csv"\n'
    network = read(lines + "New PVSystem.p bus1=end kv=12.47 pmpp=90 kva=100 effcurve=e")
    assert network.generators.p.sum() == pytest.approx(0.045)


def test_comments_are_not_run(read):
    network = read("/* first\nLoad.house.kw=1\n*/\n// Load.house.kw=2\nSet LoadMult=(1 2 /) ! =3")
    assert network.load_p.sum() == pytest.approx(0.15)


def test_a_time_series_run_is_skipped(read):
    lines = "New LoadShape.day npts=2 mult=[0.1 0.2]\nLoad.house.daily=day"
    network = read(lines, bases=f"{BASES}Solve mode=daily number=1000000000")
    assert network.load_p.sum() == pytest.approx(0.3)
    assert "mode daily" in network.notes[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Nwe Load.b", "'Nwe' is not an OpenDSS command"),
        ("New Load.b bus1=end wattage=3", "wattage"),
        ("New Line.b bus1=end bus2=x linecode=absent", "absent"),
        ("Redirect absent.dss", "no file 'absent.dss'"),
        ("Redirect feeder.dss", "includes itself"),
        ("Set speed=3", "'speed' is not an OpenDSS option"),
        ("New LoadShape.../day npts=1 mult=[1] action=dblsave", "is a path"),
    ],
)
def test_errors_name_the_file_and_the_line(read, line, cause):
    with pytest.raises(dopf.InputError, match=rf"feeder\.dss, line 4: .*{cause}"):
        read(line)


def test_a_part_of_a_feeder_is_not_a_circuit(tmp_path):
    (path := tmp_path / "part.dss").write_text("! line codes only\n")
    with pytest.raises(dopf.InputError, match="defines no circuit"):
        dopf.read_network(path)


def _susceptances(tmp_path, text):
    (tmp_path / "hertz.dss").write_text(text)
    network = dopf.read_network(tmp_path / "hertz.dss")
    return network.branches.b, " ".join(network.notes)


@pytest.mark.parametrize("late", ["Set DefaultBaseFrequency=50", "set defaultbasefreq = '50.0'"])
def test_a_base_frequency_counts_wherever_it_is_set_and_for_its_own_file_only(tmp_path, late):
    cable = "New Line.cable bus1=end bus2=far r1=1e6 r0=1e6 x1=0 x0=0 c1=1e3 c0=1e3\n"
    at_60, _ = _susceptances(tmp_path, FEEDER + cable + BASES)
    start = "Set DefaultBaseFrequency=50 EventLogDefault=no\nVar @a=1\nSolveAll\nClear\n"
    at_50, notes = _susceptances(tmp_path, start + FEEDER + cable + BASES)
    assert at_50[-1] / at_60[-1] == pytest.approx(50 / 60)
    assert "frequency" not in notes
    moved, notes = _susceptances(tmp_path, f"{FEEDER}{cable}{late}\n{BASES}")
    np.testing.assert_array_equal(moved, at_50)
    assert "50 Hz is set after 'New Circuit'" in notes
    np.testing.assert_array_equal(_susceptances(tmp_path, FEEDER + cable + BASES)[0], at_60)


def test_a_source_of_another_frequency_is_explained(read):
    with pytest.raises(dopf.InputError, match="source has 50 Hz and the circuit is solved at 60"):
        read("Vsource.source.frequency=50")


@pytest.mark.parametrize(
    "content",
    [
        b"New Load.b bus1=end\0kw=200 ! shop\0\r\n\0\0\0\r\n! end",
        b"! first file\r\n\x1aNew Load.b bus1=end kw=200\x1a\r\n\x1a",
        b"\0" * 5000 + b"\nNew Load.b bus1=end kw=200",
        "New Load.b bus1=end kw=200\x1a\n".encode("utf-16-be"),
    ],
    ids=["nul", "ctrl-z", "padded", "utf-16"],
)
def test_stray_bytes_are_blanks(read, tmp_path, content):
    (tmp_path / "loads.dss").write_bytes(content)
    assert read("Redirect loads.dss").load_p.sum() == pytest.approx(0.5)


def test_a_binary_file_is_no_script(read, tmp_path):
    (tmp_path / "loads.dss").write_bytes(b"PK\x03\x04\x14\0\0\0\x08 and the rest of an archive")
    with pytest.raises(dopf.InputError, match="binary data"):
        read("Redirect loads.dss")


def test_a_relative_path_with_spaces(tmp_path, monkeypatch):
    (tmp_path / "my feeder (é).DSS").write_text(FEEDER + BASES)
    monkeypatch.chdir(tmp_path)
    assert dopf.read_network("my feeder (é).DSS").size == 6
