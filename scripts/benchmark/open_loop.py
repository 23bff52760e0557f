"""Sends requests at a fixed rate, whether or not earlier ones were answered.

wrk waits for each answer before it sends again, so it would leave out of its percentiles the requests that
a stall holds up. Here each time runs from the moment at which its request was due.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from urllib.parse import urlsplit

from .load import CONNECTIONS
from .process import BenchmarkError

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def send_at_rate(url: str, requests: Sequence[tuple[str, bytes]], per_second: int) -> dict[str, list[float]]:
    """Each request is a kind and its bytes. Gives the seconds that they took, by kind."""
    seconds_max = len(requests) / per_second + 60
    try:
        return asyncio.run(asyncio.wait_for(_send_all(url, requests, per_second), seconds_max))
    except asyncio.TimeoutError:
        raise BenchmarkError("the node did not keep up with the arrival rate") from None


async def _send_all(
    url: str, requests: Sequence[tuple[str, bytes]], per_second: int
) -> dict[str, list[float]]:
    address, clock = urlsplit(url), asyncio.get_running_loop().time
    idle: asyncio.Queue[Connection] = asyncio.Queue()
    for _ in range(CONNECTIONS):
        idle.put_nowait(await asyncio.open_connection(address.hostname, address.port))
    times: dict[str, list[float]] = defaultdict(list)

    async def send(kind: str, request: bytes, due: float) -> None:
        reader, writer = connection = await idle.get()
        writer.write(request)
        head = await reader.readuntil(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 2"):
            raise BenchmarkError(f"a request for {kind} was answered {head.splitlines()[0].decode()}")
        await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        times[kind].append(clock() - due)
        idle.put_nowait(connection)

    started, sent = clock(), []
    for number, (kind, request) in enumerate(requests):
        due = started + number / per_second
        if due > clock():
            await asyncio.sleep(due - clock())
        sent.append(asyncio.create_task(send(kind, request, due)))
    await asyncio.gather(*sent)
    while not idle.empty():
        idle.get_nowait()[1].close()
    return times
