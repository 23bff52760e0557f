"""Reads a call for `tests/clients/` from each line of its input, and prints the result on a line."""

import json
import sys
from dataclasses import asdict
from datetime import datetime
from typing import Any

from license_ledger_client import Client, License, LicenseError

Fields = dict[str, Any]


def drive(call: Fields) -> Fields:
    try:
        return {"outcome": "done"} | result(Client(**call["settings"], clock=lambda: call["now"]), call)
    except LicenseError as error:
        return {"outcome": error.code, "message": str(error)}


def result(client: Client, call: Fields) -> Fields:
    key = call.get("key", "")
    match call["call"]:
        case "hardware_id":
            return {"value": client.hardware_id}
        case "activate":
            return shown(client.activate(key))
        case "check":
            return shown(client.check(key))
        case "verify_file":
            return shown(client.verify_file(call["file"]))
        case "accept_offline_answer":
            return shown(client.accept_offline_answer(key, call["file"]))
        case "deactivate":
            client.deactivate(key, call.get("code"))
            return {}
        case "start_trial":
            return {"value": client.start_trial(call.get("email"))}
        case "heartbeat":
            return {"value": client.heartbeat(key)}
        case "offline_request":
            return {"file": json.loads(client.offline_request(key))}
        case "offline_return":
            return {"file": json.loads(client.offline_return(key))}
        case "check_for_update":
            return asdict(client.check_for_update(key, call.get("channel")))
    raise ValueError(f"no call {call['call']}")


def shown(license: License) -> Fields:
    # A license ends up in logs, and its claims hold the key.
    assert "license_key" not in repr(license)
    return asdict(license) | {
        "outcome": "offline" if license.offline else "licensed",
        "has_sync": license.has("sync"),
        "is_trial": license.claims.get("is_trial"),
    }


def time(value: datetime) -> str:
    return value.strftime("%Y-%m-%dT%H:%M:%SZ")


if __name__ == "__main__":
    for line in sys.stdin.buffer:
        print(json.dumps(drive(json.loads(line)), default=time), flush=True)
