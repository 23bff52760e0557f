"""A stand-in for the server on a loopback port, with signing keys of its own."""

import base64
import json
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from license_ledger_client import Client, LicenseError

KEY = "ACME-2030-AAAA-BBBB"
# The id of `machine-1` for `acme`'s `editor`. The Rust client's tests hold the same value.
HARDWARE_ID = "531e54b55addfc8b7d084f675c04f883d098f18da6c20518f56f7917eb35c3d4"
CLAIMS = {
    "kind": "device_token",
    "brand": "acme",
    "product_slug": "editor",
    "license_key": KEY,
    "hardware_id": HARDWARE_ID,
    "tier": "pro",
    "features": ["sync"],
    "expires_at": None,
    "issued_at": "2030-01-01T00:00:00Z",
    "valid_until": "2030-01-02T00:00:00Z",
    "added_later": {"é": ["😀"]},
}
ISSUED_AT = 1_893_456_000
SIGNER, STRANGER = (rsa.generate_private_key(65537, 2048) for _ in range(2))


def pem(key):
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(*form).decode()


def sign(payload):
    signature = SIGNER.sign(json.dumps(payload, sort_keys=True).encode(), padding.PKCS1v15(), hashes.SHA256())
    return base64.b64encode(signature).decode()


def token(changes):
    return CLAIMS | changes | {"signature": sign(CLAIMS | changes)}


class Double(ThreadingHTTPServer):
    """`reply` is the changes to a good token, a status with a body, "hang up" or "trickle"."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.reply, self.requests = {}, []
        self.token_file, self.seen_file = (folder / f"{HARDWARE_ID}.{end}" for end in ("token", "seen"))
        self.settings = {
            "url": f"http://127.0.0.1:{self.server_port}/",
            "brand": "acme",
            "product": "editor",
            "public_keys": pem(SIGNER),
            "machine_id": "machine-1",
            "cache_dir": folder,
        }

    def client(self, minute=0, **settings):
        """A new client, as after a restart, this many minutes after the tokens' time of issue."""
        return Client(**self.settings | settings, clock=lambda: ISSUED_AT + minute * 60)

    def check(self, minute=0, **settings):
        return outcome(self.client(minute, **settings).check, KEY)


def outcome(call, argument):
    try:
        return "offline" if call(argument).offline else "licensed"
    except LicenseError as error:
        assert str(error)
        return error.code


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers, request))
        # A client may leave before the answer ends.
        with suppress(ConnectionError):
            match self.server.reply:
                case dict(changes):
                    signed = token({"nonce": request.get("nonce")} | changes)
                    self.answer(200, json.dumps({"license_token": signed}))
                case (status, body):
                    self.answer(status, body)
                case "trickle":
                    while self.server.reply == "trickle":
                        self.wfile.write(b"H")
                        time.sleep(0.01)

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Location", "/portal")
        self.end_headers()
        self.wfile.write(body.encode())
