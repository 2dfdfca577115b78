import pytest

import dopf
from dopf.io.networks import MAX_NETWORK_BYTES, builtin_networks


def test_every_built_in_network_loads():
    sizes = {name: dopf.read_network(name).size for name in builtin_networks()}
    assert sizes.items() >= {"case33bw": 33, "ieee13": 41, "ieee34": 95}.items()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("ieee14", "built-in ones are .*case33bw.*ieee13"),
        ("matpower:case33", "nearest names are .*case33bw"),
        ("absent.dss", "no such file"),
        (__file__, r"must end in \.m, \.mat, \.dss, \.json"),
        ({"bus": []}, "not dict"),
    ],
    ids=["name", "case", "path", "suffix", "type"],
)
def test_a_source_that_is_no_network_is_explained(source, message):
    with pytest.raises(dopf.InputError, match=message):
        dopf.read_network(source)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(MAX_NETWORK_BYTES + 1)
    with pytest.raises(dopf.InputError, match="a network's limit is"):
        dopf.read_network(tmp_path / "huge.m")
