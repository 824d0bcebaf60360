import pytest

from rla.core import InvalidValue
from rla.core.cluster import split_address
from rla.core.machine.address import normal_address, normal_addresses


@pytest.mark.parametrize(
    ("address", "host", "port", "normal"),
    [
        ("127.0.0.1:7401", "127.0.0.1", 7401, "127.0.0.1:7401"),
        ("Node-1.Example.:0080", "node-1.example.", 80, "node-1.example.:80"),
        ("my_service:0", "my_service", 0, "my_service:0"),
        ("[::1]:65535", "::1", 65535, "[::1]:65535"),
        ("[FE80::1%eth0]:1", "fe80::1%eth0", 1, "[fe80::1%eth0]:1"),
    ],
)
def test_addresses(address, host, port, normal):
    assert split_address(address) == (host, port)
    assert normal_address(address) == normal_address(normal) == normal


@pytest.mark.parametrize(
    "address",
    [
        *["", "host", "host:", ":1", "host:65536", "host:-1", "host:٣", "host:1\n", " host:1"],
        *["::1:7401", "[::1]", "[]:1", "a..b:1", "tcp://host:1", "a:1,b:2", "x" * 64 + ":1"],
        *["a." * 200 + "b:1", None, 7401, b"host:1", ("host", 1)],
    ],
    ids=lambda address: repr(address)[:20],
)
def test_anything_else_is_refused(address):
    with pytest.raises(InvalidValue, match="write HOST:PORT"):
        split_address(address)


def test_a_list_loses_its_repeats_and_a_lone_string_is_one_address():
    assert normal_addresses(["B:2", "a:1", "b:02"]) == ("b:2", "a:1")
    assert normal_addresses("a:1") == ("a:1",)


@pytest.mark.parametrize("addresses", [None, 7401, [["a:1"]]])
def test_what_is_no_list_of_addresses_is_refused(addresses):
    with pytest.raises(InvalidValue):
        normal_addresses(addresses)
