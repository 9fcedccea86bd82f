"""A graph's data folder and log."""

import fcntl
from pathlib import Path
from typing import IO

from helios.errors import Conflict, InvalidInput
from helios.graph_file import GraphFile
from helios.log.interface import Log


def data_folder(given: Path | None, file: GraphFile) -> Path:
    return (given or Path("helios-data", file.schema.name)).absolute()


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InvalidInput(f"cannot create the data folder {folder}: {error.strerror}") from None
    return folder


def lock(folder: Path, name: str, holder: str) -> IO[bytes]:
    """Held until the file is closed or the process ends."""
    try:
        file = (make_folder(folder) / f"{name}.lock").open("ab")
    except OSError as error:
        raise InvalidInput(f"cannot write in the data folder {folder}: {error.strerror}") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise Conflict(
            f"the data folder {folder} is in use by another {holder}; stop it, or pass another --data-dir"
        ) from None
    return file


def open_log(file: GraphFile, folder: Path, kafka: str | None, writer_id: str) -> Log:
    if kafka:
        from helios.log.kafka.log import KafkaLog

        return KafkaLog(kafka, file.schema.name, file.kafka, writer_id, file.topics)
    from helios.log.sqlite.log import SqliteLog

    return SqliteLog(make_folder(folder) / "log.sqlite")
