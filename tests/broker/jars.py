"""Kafka's jars, resolved by Maven once and kept in the user's cache."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

KAFKA_VERSION = "4.1.2"

POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>helios</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


class NoBroker(Exception):
    """This machine lacks what a broker needs."""


def kafka_jars():
    if not shutil.which("java"):
        raise NoBroker("Java 17 or later is not installed")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "helios"
    jars = cache / f"kafka-{KAFKA_VERSION}"
    if jars.is_dir():
        return jars
    if not shutil.which("mvn"):
        raise NoBroker("Maven is not installed")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as work:
        Path(work, "pom.xml").write_text(POM)
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        maven = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if maven.returncode:
            raise NoBroker(f"Maven could not resolve Kafka: {(maven.stdout + maven.stderr)[-500:]}")
        with suppress(OSError):  # Another test run was first.
            Path(work, "jars").rename(jars)
    return jars
