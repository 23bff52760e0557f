import subprocess
import sys
from unittest.mock import MagicMock

import pytest
from license_ledger_client import SetupError, _hardware

UUID = "0A1B2C3D-0000-4000-8000-00000000ABCD"
DIGITS = "0a1b2c3d00004000800000000000abcd"


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_each_systems_id_is_read(platform, tmp_path, monkeypatch):
    (tmp_path / "first").write_text("uninitialized\n")
    (tmp_path / "second").write_text(f"{DIGITS}\n")
    listing = f'{{\n  "model" = <"Mac">\n  "IOPlatformUUID" = "{UUID}"\n}}'.encode()
    with monkeypatch.context() as patch:
        patch.setattr(_hardware, "ID_FILES", [tmp_path / name for name in ("absent", "first", "second")])
        patch.setattr(subprocess, "check_output", lambda *_, **__: listing)
        patch.setitem(sys.modules, "winreg", MagicMock(QueryValueEx=lambda *_: (UUID, 1)))
        patch.setattr(sys, "platform", platform)
        found = _hardware.hardware_id("acme", "editor", None)
    assert found == _hardware.hardware_id("acme", "editor", DIGITS)


def test_a_system_without_an_id_is_told_what_to_set(monkeypatch):
    monkeypatch.setattr(_hardware, "ID_FILES", [])
    monkeypatch.setattr(sys, "platform", "linux")
    with pytest.raises(SetupError, match="set machine_id"):
        _hardware.hardware_id("acme", "editor", None)
