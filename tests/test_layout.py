import re

import pytest

from support import ROOT

ROOMS = ["sample", "indices", "corrections", "all_rows", "findings", "updating"]


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_of_the_default_fit_imports_only_those_before_it(room):
    code = "".join(path.read_text() for path in (ROOT / "daskivm/stages/adaptive" / room).glob("*.py"))
    imported = set(re.findall(r"from daskivm\.stages\.adaptive\.(\w+)", code))
    assert room in imported and imported <= set(ROOMS[: ROOMS.index(room) + 1])
    assert ("engine.passes" in code) == (room in ("all_rows", "updating"))
