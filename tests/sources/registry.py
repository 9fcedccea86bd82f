"""A small Schema Registry on loopback, which follows the REST API as far as clients need it."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

USER, PASSWORD = "reader", "s3cr/et@pass"


class Registry:
    """While `failure` is a status, every request gets it."""

    def __init__(self):
        self.schemas, self.versions, self.failure = [], {}, None
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{USER}:{quote(PASSWORD, safe='')}@{self.address}"
        self.client = SchemaRegistryClient(
            {"url": f"http://{self.address}", "basic.auth.user.info": f"{USER}:{PASSWORD}"}
        )
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def serializer(self, schema, subject="t"):
        """confluent-kafka's own, as a function of one record."""
        serialize = AvroSerializer(self.client, json.dumps(schema) if isinstance(schema, dict) else schema)
        return lambda record: serialize(record, SerializationContext(subject, MessageField.VALUE))

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path, body):
        if (match := re.fullmatch(r"/subjects/([^/]+)/versions", path)) and body:
            if body not in self.schemas:
                self.schemas.append(body)
            self.versions.setdefault(match[1], []).append(id := self.schemas.index(body) + 1)
            return 200, {"id": id}
        if match := re.fullmatch(r"/subjects/([^/]+)/versions/(\d+)", path):
            id = self.versions[match[1]][int(match[2]) - 1]
            return 200, self.schemas[id - 1] | {"id": id, "subject": match[1], "version": int(match[2])}
        if match := re.fullmatch(r"/schemas/ids/(\d+)", path):
            if 0 < int(match[1]) <= len(self.schemas):
                return 200, self.schemas[int(match[1]) - 1]
            return 404, {"error_code": 40403, "message": "Schema not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, body = self.server.registry, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        login = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        if failure := registry.failure or (self.headers.get("Authorization") != login and 401):
            status, reply = failure, {"error_code": failure, "message": "no"}
        else:
            status, reply = registry.answer(self.path.partition("?")[0], body and json.loads(body))
        content = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


def record_schema(name, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": kind} for key, kind in fields.items()],
    }
