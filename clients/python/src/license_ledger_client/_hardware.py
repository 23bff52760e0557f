"""Derives an id for this device that differs for each product and does not reveal the machine id."""

import hmac
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ._errors import SetupError

ID_FILES = [Path("/etc/machine-id"), Path("/var/lib/dbus/machine-id")]


def hardware_id(brand: str, product: str, machine_id: str | None) -> str:
    """Seats are held under this value, so its formula must never change and all clients share it."""
    problem = SetupError("This system has no machine id; set machine_id")
    try:
        machine_id = _system_id() if machine_id is None else machine_id
    except (OSError, subprocess.SubprocessError) as error:
        raise problem from error
    if not machine_id:
        raise problem
    return hmac.new(machine_id.encode(), f"license-ledger\n{brand}\n{product}".encode(), "sha256").hexdigest()


def _system_id() -> str | None:
    if sys.platform == "win32":
        import winreg

        # A 32-bit program would otherwise see a registry without the value.
        access = winreg.KEY_READ | winreg.KEY_WOW64_64KEY
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, r"SOFTWARE\Microsoft\Cryptography", 0, access) as key:
            return _well_formed(winreg.QueryValueEx(key, "MachineGuid")[0])
    if sys.platform == "darwin":
        ioreg = ["/usr/sbin/ioreg", "-rd1", "-c", "IOPlatformExpertDevice"]
        listing = subprocess.check_output(ioreg, timeout=10).decode(errors="replace")
        found = re.search(r'"IOPlatformUUID" = "(.*)"', listing)
        return _well_formed(found[1]) if found else None
    for path in ID_FILES:
        with suppress(OSError):
            if machine_id := _well_formed(path.read_text(errors="replace").strip()):
                return machine_id
    return None


def _well_formed(machine_id: str) -> str | None:
    """Rejects the empty or `uninitialized` id that system images ship with, which all copies share."""
    digits = machine_id.replace("-", "").lower()
    return digits if re.fullmatch("[0-9a-f]{32}", digits) else None
