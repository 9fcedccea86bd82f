"""Follows docs/tutorial.md as a reader would, with the page's own files, commands and outputs."""

import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster import START_S, clean_environment, eventually

pytest.importorskip("torch_geometric")
pytest.importorskip("onnxruntime")

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
PAGE_URL = "http://127.0.0.1:8080"
BLOCK = re.compile(r"([^\n]*)\n\n```(\w*)\n(.*?)^```", re.S | re.M)
COMMAND_AND_OUTPUT = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)
SECONDS = re.compile(r"in [\d.]+ s")
SCORE = re.compile(r"\d+\.\d+(?:e-\d+)?|\d+e-\d+")
SCORE_TOLERANCE = 0.1  # training differs between versions of PyTorch


class Reader:
    """Two terminals in one folder. The first runs `helios serve`, on a free port in place of the page's."""

    def __init__(self, folder):
        self.folder, self.service, self.url = folder, None, "http://127.0.0.1:0"
        self.environment = clean_environment(HELIOS_PORT="0", OMP_NUM_THREADS="1", no_proxy="127.0.0.1")
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{self.environment['PATH']}"

    def follow(self, lead_in, language, text):
        if named := re.search(r"(Save this as|Add this to the end of) `(.+)`:$", lead_in):
            with (self.folder / named[2]).open("w" if named[1] == "Save this as" else "a") as file:
                file.write(text)
        elif language == "console":
            assert text.startswith("$ "), text
            for command, shown in COMMAND_AND_OUTPUT.findall(text):
                assert_same_output(self.run(command), shown)
        else:
            assert language == "sh", f"the page does not say what to do with:\n{text}"
            self.stop_serving()  # these blocks are typed in the first terminal
            if text.startswith("helios serve"):
                self.serve(text)
            elif "pip install" not in text:
                self.run(text)

    def run(self, command):
        result = subprocess.run(
            ["sh", "-ec", command.replace(PAGE_URL, self.url)],
            cwd=self.folder,
            env=self.environment | {"HELIOS_URL": self.url},
            capture_output=True,
            text=True,
            timeout=START_S,
        )
        assert result.returncode == 0, f"{command}\n{result.stderr}"
        return result.stdout

    def serve(self, command):
        log = self.folder / "serve.log"
        with log.open("w") as file:
            self.service = subprocess.Popen(
                shlex.split(command), cwd=self.folder, env=self.environment, stdout=file, stderr=file
            )

        def ready():
            assert self.service.poll() is None, log.read_text()
            return re.search(r"(\w+ is ready at )(\S+)\n", log.read_text())

        words, self.url = eventually(ready, START_S).groups()
        assert words + PAGE_URL in PAGE
        for path in re.findall(r"^\| `(helios-data/.*?)` \|", PAGE, re.M):
            assert (self.folder / path).exists()

    def stop_serving(self):
        service, self.service = self.service, None
        if service:
            service.send_signal(signal.SIGINT)
            try:
                assert service.wait(60) == 0
            finally:
                service.kill()


def assert_same_output(printed, shown):
    printed, shown = (SECONDS.sub("", text).strip() for text in (printed, shown))
    assert SCORE.sub("SCORE", printed) == SCORE.sub("SCORE", shown)
    found, expected = ([float(score) for score in SCORE.findall(text)] for text in (printed, shown))
    assert found == pytest.approx(expected, abs=SCORE_TOLERANCE), printed


def test_the_tutorial_does_what_it_shows(tmp_path):
    blocks = BLOCK.findall(PAGE)
    assert 2 * len(blocks) == PAGE.count("```") > 0, "a block of the page would be left out"
    reader = Reader(tmp_path)
    try:
        for block in blocks:
            reader.follow(*block)
    finally:
        reader.stop_serving()
