"""Makes one call of the Python client for clients.rs, and prints the outcome."""

import json
import sys
import time

from license_ledger_client import Client, LicenseError

action, argument, hours_ahead, settings = json.loads(sys.argv[1])
try:
    client = Client(**settings, clock=lambda: time.time() + hours_ahead * 3600)
    if action == "hardware_id":
        print(client.hardware_id)
    elif license := getattr(client, action)(argument):
        print("offline" if license.offline else "licensed", license.tier, *license.features)
    else:
        print("done")
except LicenseError as error:
    print(error.code)
