"""Tries an uploaded model in a process of its own, so that one that crashes, hangs or fills memory harms nothing."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import msgspec

from helios.errors import HeliosError, InvalidInput, MissingExtra, Unavailable, error_of
from helios.graph_file import ModelKeys
from helios.models.loading import check_upload
from helios.models.sessions import require_onnxruntime
from helios.wire.catalog import Catalog

_LONGEST_S = 120
_MEMORY_BYTES = 4 << 30

_Question = tuple[str, ModelKeys, Catalog]
_Verdict = tuple[int, str] | None
"""The status and text of a refusal."""


def try_upload(name: str, content: bytes, keys: ModelKeys, catalog: Catalog) -> None:
    """Raises the reason why the graph cannot take it."""
    with open(os.memfd_create("question"), "w+b") as question:
        question.write(msgspec.msgpack.encode((name, keys, catalog)))
        question.seek(0)
        command = [sys.executable, "-P", "-m", __name__, str(question.fileno()), str(len(content))]
        try:
            ended = subprocess.run(
                command, input=content, capture_output=True, pass_fds=[question.fileno()], timeout=_LONGEST_S
            )
        except subprocess.TimeoutExpired:
            raise InvalidInput(
                f"the model {name!r} cannot be used: it took over {_LONGEST_S} s to load and run for one vertex"
            ) from None
        except OSError as error:
            raise Unavailable(f"the coordinator cannot start a process to check the model: {error}") from None
    if ended.returncode:
        last_words = "".join(ended.stderr.decode(errors="replace").strip().splitlines()[-1:])[:300]
        raise InvalidInput(
            f"the model {name!r} cannot be used: it crashed the process that tried it, which may use "
            f"{_MEMORY_BYTES >> 30} GiB ({last_words or f'exit status {ended.returncode}'})"
        )
    if verdict := msgspec.msgpack.decode(ended.stdout, type=_Verdict):
        raise error_of(*verdict)


def _verdict(question: _Question, size: int) -> _Verdict:
    name, keys, catalog = question
    try:
        require_onnxruntime()
        _limit_resources()
        check_upload(name, sys.stdin.buffer.read(size), keys, catalog)
    except MissingExtra as error:
        return 409, f"the coordinator cannot check the model {name!r}: {error}"
    except HeliosError as error:
        return (400 if error.status == 500 else error.status), str(error)[
            :2000
        ]  # a failed run is the file's fault
    return None


def _limit_resources() -> None:
    """The limit on time holds even if the coordinator has died."""
    used_bytes = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    wanted = {resource.RLIMIT_DATA: used_bytes + _MEMORY_BYTES, resource.RLIMIT_CPU: 2 * _LONGEST_S}
    for kind, most in (wanted | {resource.RLIMIT_CORE: 0}).items():
        now = resource.getrlimit(kind)[0]
        resource.setrlimit(kind, (most if now == resource.RLIM_INFINITY else min(most, now),) * 2)


def _main(descriptor: int, size: int) -> None:
    answers = open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(2, 1)  # whatever onnxruntime prints
    with open(descriptor, "rb") as question, answers:
        answers.write(
            msgspec.msgpack.encode(_verdict(msgspec.msgpack.decode(question.read(), type=_Question), size))
        )


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
