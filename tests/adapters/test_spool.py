import os

import pytest

from vsps.adapters.spool import Spool
from vsps.control.observe.overrides import Override


def test_each_service_reads_its_own_orders_back(tmp_path):
    orders = [Override("pin", "a.b", 5.0, servers=3), Override("expect", None, 5.0, True, 90, None, "x", 30, 7.5)]
    path = Spool(tmp_path / "new", "shop").put(orders)
    Spool(tmp_path / "new", "eu.shop").put([Override("pause", None, 6.0)])
    assert Spool(tmp_path / "new", "shop").read() == ({path: orders}, [])


@pytest.mark.parametrize("text", [b"", b"\xff\x00", b"[]", b"{}", b'{"pause": {}, "halt": {}}', b'{"pin/a": {}}', None])
def test_a_file_that_is_no_order_is_named_and_hides_no_other(text, tmp_path):
    spool, bad = Spool(tmp_path, "shop"), tmp_path / "0.shop.order"
    os.mkfifo(bad) if text is None else bad.write_bytes(text)
    good = spool.put([Override("pause", None, 6.0)])
    found, (fault,) = spool.read()
    assert ([*found], fault.startswith(f"{bad} is ignored: ")) == ([good], True)
