"""Fetches Avro schemas from a Schema Registry. Nothing that it says holds the registry's credentials."""

import logging
import os
import re
from typing import Any
from urllib.parse import unquote, urlsplit

import orjson

from helios.errors import InvalidInput, MissingExtra, Unavailable

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_TIMEOUT_S = 5.0
_NO_SUCH_SCHEMA = 40403
_MOST_REFERENCES = 200


class Registry:
    def __init__(self, written: str) -> None:
        """`written` is one URL or several with commas between, and each `${NAME}` is an environment variable."""
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise MissingExtra("Avro", "avro") from None
        for name in ("httpx", "httpx2"):  # they log every request
            logging.getLogger(name).setLevel(logging.WARNING)
        urls, login = _without_login(_VARIABLE.sub(_from_environment, written))
        settings: dict[str, Any] = {"url": urls, "timeout": _TIMEOUT_S, "max.retries": 0}
        self._urls = urls
        self._client = SchemaRegistryClient(settings | ({"basic.auth.user.info": login} if login else {}))

    def schemas(self, id: int) -> list[Any]:
        """The schemas that this one refers to, and then itself.

        Raises `InvalidInput` only if the registry itself says that the ID is no Avro schema's.
        """
        from confluent_kafka.schema_registry import SchemaRegistryError

        try:
            schema = self._client.get_schema(id)
            if (kind := schema.schema_type or "AVRO") != "AVRO":
                advice = "Protobuf is not read" if kind == "PROTOBUF" else 'that needs format = "json"'
                raise InvalidInput(f"the schema ID {id} is of the type {kind}, not Avro; {advice}")
            return self._with_references(schema, set())
        except InvalidInput:
            raise
        except SchemaRegistryError as error:
            if error.error_code == _NO_SUCH_SCHEMA:
                raise InvalidInput(f"the registry does not know the schema ID {id}") from None
            hint = "; check the user and password in its URL" * (error.http_status_code in (401, 403))
            cause = f"it answers {error.http_status_code}{hint}"
        except Exception as error:  # the client passes on whatever its HTTP library and a strange reply raise
            cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise Unavailable(f"the registry at {self._urls} does not give the schema ID {id}: {cause}")

    def _with_references(self, schema: Any, seen: set[tuple[str, int]]) -> list[Any]:
        schemas = []
        for reference in schema.references or ():
            if (version := (reference.subject, reference.version)) not in seen and len(
                seen
            ) < _MOST_REFERENCES:
                seen.add(version)
                schemas += self._with_references(
                    self._client.get_version(*version, deleted=True).schema, seen
                )
        return [*schemas, orjson.loads(schema.schema_str)]


def _from_environment(variable: re.Match[str]) -> str:
    if variable[1] not in os.environ:
        raise InvalidInput(f"registry needs the environment variable {variable[1]}: set it")
    return os.environ[variable[1]]


def _without_login(text: str) -> tuple[str, str]:
    urls, login = [], ""
    for url in text.split(","):
        try:
            parts = urlsplit(url.strip())
            # A raw / ? or # in a password would leave part of it in what is taken for the address.
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            if "@" in parts.path or parts.query or parts.fragment:
                raise ValueError
        except ValueError:
            raise InvalidInput(
                'registry must be a URL like "https://user:password@host:8081", '
                "with any of / ? # , in the password percent-encoded"
            ) from None
        if parts.username and not login:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        urls.append(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}")
    return ",".join(urls), login
