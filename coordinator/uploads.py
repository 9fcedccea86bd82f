"""Takes the file of an install from its request, checks it, and writes it to the log."""

import asyncio
import io

from starlette.requests import Request

from helios.cluster import changes
from helios.cluster.file_models import check_model_size
from helios.cluster.model_files import StoredFile, digest_of, whole_copy, write_model_file
from helios.errors import InvalidInput, Overloaded
from helios.graph_file import ModelKeys
from helios.log.interface import Log
from helios.models.trial import try_upload
from helios.web.requests import body_parts
from helios.wire.catalog import Catalog

_MAX_WAITING = 16
_PATIENCE_S = 30.0  # well within the time for which the server lets a body stand still


class Uploads:
    """One file is in memory at a time. The bodies of the others are not read meanwhile."""

    def __init__(self, log: Log) -> None:
        self._log, self._turn, self._waiting = log, asyncio.Lock(), 0

    async def store(self, request: Request, name: str, keys: ModelKeys, catalog: Catalog) -> StoredFile:
        check_model_size(int(request.headers.get("content-length", 0)))
        changes.check_room_for_model(catalog, name, keys)
        await self._wait_for_turn()
        try:
            content = io.BytesIO()
            async for part in body_parts(request):
                check_model_size(content.tell() + len(part))
                content.write(part)
            if not content.tell():
                raise InvalidInput("the body is empty; send the model's file as the body")
            return await asyncio.to_thread(self._checked_and_written, name, content.getvalue(), keys, catalog)
        finally:
            self._turn.release()

    async def _wait_for_turn(self) -> None:
        busy = Overloaded("the coordinator is taking the file of another model; send this one again")
        if self._waiting >= _MAX_WAITING:
            raise busy
        self._waiting += 1
        try:
            async with asyncio.timeout(_PATIENCE_S):
                await self._turn.acquire()
        except TimeoutError:
            raise busy from None
        finally:
            self._waiting -= 1

    def _checked_and_written(
        self, name: str, content: bytes, keys: ModelKeys, catalog: Catalog
    ) -> StoredFile:
        digest = digest_of(content)
        if not changes.same_version(catalog, name, digest, keys):
            try_upload(name, content, keys, catalog)
        return whole_copy(self._log, catalog.model_versions, digest) or write_model_file(self._log, content)
