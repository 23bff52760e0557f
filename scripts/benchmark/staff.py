"""One brand's calls to a node, over the API and the console."""

import json
import re
import time
from collections.abc import Mapping
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from .api import TIMEOUT_SECONDS
from .process import BenchmarkError

BOUNDARY = "part-boundary"
SIGN_IN = "/console/sign-in"


class Staff:
    def __init__(self, url: str, api_key: str) -> None:
        self._http = HTTPConnection(urlsplit(url).netloc, timeout=TIMEOUT_SECONDS)
        self._headers = {"X-API-Key": api_key}
        self.last_seconds = 0.0
        """How long the last request took."""

    def sign_in(self) -> None:
        csrf = re.findall(r'name="csrf" value="([^"]+)"', self.get(SIGN_IN))[0]
        form = urlencode({"csrf": csrf, "api_key": self._headers["X-API-Key"]})
        self._send("POST", SIGN_IN, form.encode(), "application/x-www-form-urlencoded", redirects=True)

    def get(self, path: str) -> str:
        return self._send("GET", path)

    def call(self, method: str, path: str, body: Mapping[str, object] | None = None) -> Any:
        encoded = None if body is None else json.dumps(body).encode()
        return json.loads(self._send(method, f"/api/v1{path}", encoded))

    def publish(self, product: str, version: str, package: bytes) -> None:
        start = f"--{BOUNDARY}\r\nContent-Disposition: form-data; name="
        head = f'{start}"version"\r\n\r\n{version}\r\n{start}"file"; filename="package.zip"\r\n\r\n'
        form = head.encode() + package + f"\r\n--{BOUNDARY}--\r\n".encode()
        path = f"/api/v1/brands/products/{product}/releases"
        self._send("POST", path, form, f"multipart/form-data; boundary={BOUNDARY}")

    def close(self) -> None:
        self._http.close()

    def _send(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        content_type: str = "application/json",
        redirects: bool = False,
    ) -> str:
        started = time.perf_counter()
        self._http.request(method, path, body, self._headers | {"Content-Type": content_type})
        response = self._http.getresponse()
        text = response.read().decode()
        self.last_seconds = time.perf_counter() - started
        if response.status // 100 != (3 if redirects else 2):
            raise BenchmarkError(f"{path} was answered {response.status} {text}")
        if cookie := response.getheader("Set-Cookie"):
            self._headers["Cookie"] = cookie.partition(";")[0]
        return text
