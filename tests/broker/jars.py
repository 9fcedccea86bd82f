"""Jars for Kafka and its tools, resolved by Maven once and kept in the user's cache."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

KAFKA_VERSION = "4.1.2"
LOGGER = "org.slf4j:slf4j-simple:1.7.36"

POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>helios</groupId><artifactId>test-jars</artifactId><version>1</version>
  <dependencies>{}</dependencies>
</project>
"""
DEPENDENCY = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"


class NoBroker(Exception):
    """This machine lacks what a broker, or a tool beside it, needs."""


def kafka_jars():
    return resolved(f"kafka-{KAFKA_VERSION}", f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}")


def resolved(name, *artifacts):
    """The cache's folder `name`, with each `group:artifact:version`, all that they need, and a logger."""
    if not shutil.which("java"):
        raise NoBroker("Java 17 or later is not installed")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "helios"
    jars = cache / name
    if jars.is_dir():
        return jars
    if not shutil.which("mvn"):
        raise NoBroker("Maven is not installed")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as work:
        dependencies = (DEPENDENCY.format(*artifact.split(":")) for artifact in (*artifacts, LOGGER))
        Path(work, "pom.xml").write_text(POM.format("".join(dependencies)))
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        maven = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if maven.returncode:
            raise NoBroker(f"Maven could not resolve {name}: {(maven.stdout + maven.stderr)[-500:]}")
        with suppress(OSError):  # Another test run was first.
            Path(work, "jars").rename(jars)
    return jars
