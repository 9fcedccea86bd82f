"""Peak rates over HTTP, with wrk."""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from load_tests.bench.machine import cpu_s, tool

CONNECTIONS = 200

_SCRIPT = r"""
local path, accept, batch, count, listed = "%s", "%s", %d, %d, {%s}
local key, posts = "%s", %s
local head = " HTTP/1.1\r\nHost: 127.0.0.1\r\nAccept: " .. accept .. "\r\n"
math.randomseed(os.time())

local function seed()
  local place = math.random(count)
  return listed[place] or place - 1
end

function request()
  if not posts then return "GET " .. path .. "?" .. key .. "=" .. seed() .. head .. "\r\n" end
  local seeds = {}
  for i = 1, batch do seeds[i] = seed() end
  local body = '{"' .. key .. 's":[' .. table.concat(seeds, ",") .. "]}"
  return "POST " .. path .. head .. "Content-Type: application/json\r\nContent-Length: " .. #body
    .. "\r\n\r\n" .. body
end

function done(run, latency)
  local e = run.errors
  print(string.format("[%%.0f, %%.0f, %%.0f, %%.0f, %%.0f]", run.requests, run.duration, run.bytes,
    latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"""


class Peak(NamedTuple):
    per_s: float
    p99_ms: float
    cpu_us: float
    """The server's CPU time for one request."""
    reply_bytes: float = 0


def peak(
    url: str,
    server_pid: int,
    seconds: int,
    *,
    seeds: int | Sequence[int],
    accept: str = "application/msgpack",
    batch: int = 1,
    connections: int = CONNECTIONS,
    key: str = "seed",
    posts: bool = False,
) -> Peak:
    """Seeds are drawn uniformly, from a list or from below a count. Any failed request fails the run."""
    count, listed = (seeds, "") if isinstance(seeds, int) else (len(seeds), ",".join(map(str, seeds)))
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        posting = json.dumps(posts or batch > 1)
        script.write(_SCRIPT % (urlsplit(url).path, accept, batch, count, listed, key, posting))
        script.flush()
        flags = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", script.name]
        before_s = cpu_s(server_pid)
        output = subprocess.check_output([tool("wrk", "wrk"), *flags, url], text=True)
    used_s = cpu_s(server_pid) - before_s
    requests, duration_us, size, p99_us, errors = json.loads(output.splitlines()[-1])
    if errors or not requests:
        raise RuntimeError(f"{errors} requests to {url} failed, and {requests} ended:\n{output}")
    return Peak(1e6 * requests / duration_us, p99_us / 1000, 1e6 * used_s / requests, size / requests)
