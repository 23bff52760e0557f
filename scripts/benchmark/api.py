"""Calls to a node that are not themselves measured."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from .process import BenchmarkError

TIMEOUT_SECONDS = 60
STATEMENT_COUNTER = "ledger_db_query_duration_seconds_count"


class Connection:
    def __init__(self, url: str) -> None:
        self._http = HTTPConnection(urlsplit(url).netloc, timeout=TIMEOUT_SECONDS)

    def get(self, path: str, api_key: str = "") -> str:
        self._http.request("GET", path, headers={"X-API-Key": api_key} if api_key else {})
        return self._read(path)

    def post(self, path: str, body: Mapping[str, object], api_key: str) -> Any:
        return self.post_bytes(path, json.dumps(body).encode(), {"X-API-Key": api_key})

    def post_bytes(self, path: str, body: bytes, headers: Mapping[str, str]) -> Any:
        self._http.request("POST", f"/api/v1{path}", body, {"Content-Type": "application/json", **headers})
        return json.loads(self._read(path))

    def close(self) -> None:
        self._http.close()

    def _read(self, path: str) -> str:
        response = self._http.getresponse()
        text = response.read().decode()
        if response.status // 100 != 2:
            raise BenchmarkError(f"{path} was answered {response.status} {text}")
        return text


@dataclass(frozen=True)
class Api:
    url: str
    pid: int

    def connect(self) -> "closing[Connection]":
        return closing(Connection(self.url))

    def statement_count(self) -> int:
        """How many statements the node has sent to Postgres, background work included."""
        return int(self._sum(STATEMENT_COUNTER))

    def statement_seconds(self, name: str) -> float:
        return self._sum(f'ledger_db_query_duration_seconds_sum{{query="{name}"}}')

    def key_cache_hits(self) -> int:
        return int(self._sum('ledger_cache_requests_total{cache="key",result="hit"}'))

    def peak_mib(self) -> float:
        """The node's highest resident size so far, as Linux tells it."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    def _sum(self, series: str) -> float:
        with self.connect() as connection:
            lines = connection.get("/metrics").splitlines()
        counts = [float(line.split()[-1]) for line in lines if line.startswith(series)]
        if not counts:
            raise BenchmarkError(f"/metrics has no {series}")
        return sum(counts)
