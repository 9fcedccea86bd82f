"""A real, throwaway PostgreSQL on loopback, set up for logical replication."""

import json
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.broker.local import free_ports
from tests.cluster import eventually

SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "wal_level": "logical",
    "fsync": "off",
    "shared_buffers": "16MB",
    "timezone": "UTC",
}


class NoPostgres(Exception):
    """This machine has no PostgreSQL server to run."""


def _programs():
    """Debian keeps the server's programs off the path."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    if not (initdb := debian[-1] if debian else shutil.which("initdb")):
        raise NoPostgres("PostgreSQL is not installed")
    return Path(initdb).resolve().parent


def _owner():
    """PostgreSQL refuses to run as root."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


class Postgres:
    """As a context manager it starts, and at the end stops and deletes its data."""

    user = database = "postgres"

    def __init__(self):
        self._programs = _programs()
        self.password = secrets.token_hex(8)
        self._env = {key: value for key, value in os.environ.items() if not key.startswith("PG")}

    def __enter__(self):
        with ExitStack() as exits:
            # Not under pytest's folder, which another user may not enter.
            folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="helios-postgres-")))
            if owner := _owner():
                os.chown(folder, owner["user"], owner["group"])
            log = folder / "postgres.log"
            output = exits.enter_context(log.open("w"))
            options = {"cwd": folder, "env": self._env, "stdout": output, "stderr": output, **owner}

            (folder / "password").write_text(self.password)
            (folder / "password").chmod(0o644)  # whatever the umask: the folder keeps others out
            initdb = [self._programs / "initdb", "-D", "data", "-U", self.user, "--pwfile=password"]
            initdb += ["--auth=scram-sha-256", "--no-sync", "--no-locale", "--encoding=UTF8"]
            assert subprocess.run(initdb, **options).returncode == 0, log.read_text()

            (self.port,) = free_ports(1)
            flags = [f"--{key}={value}" for key, value in (SETTINGS | {"port": self.port}).items()]
            server = subprocess.Popen([self._programs / "postgres", "-D", "data", *flags], **options)
            exits.callback(server.wait)
            exits.callback(server.send_signal, signal.SIGQUIT)  # at once, and its children too

            def ready():
                assert server.poll() is None, log.read_text()
                return "ready to accept connections" in log.read_text()

            eventually(ready)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_):
        self._exits.close()

    def run(self, sql):
        """Gives what the statements print. Outside BEGIN and COMMIT, each is a transaction."""
        with self._psql(stderr=subprocess.PIPE) as psql:
            printed, complaints = psql.communicate(sql)
        assert psql.returncode == 0, complaints
        return printed.strip()

    def rows(self, table):
        return json.loads(self.run(f"SELECT coalesce(json_agg(t ORDER BY t), '[]') FROM {table} t"))

    @contextmanager
    def advisory_lock(self, number):
        with self._psql() as psql:
            print(f"SELECT 'held' FROM pg_advisory_lock({number});", file=psql.stdin, flush=True)
            assert psql.stdout.readline() == "held\n"
            yield

    def _psql(self, **options):
        command = [self._programs / "psql", "-XqAtw", "-v", "ON_ERROR_STOP=1"]
        command += ["-h", "127.0.0.1", "-p", str(self.port), self.database, self.user]
        env = self._env | {"PGPASSWORD": self.password}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(command, env=env, text=True, **pipes, **options)
