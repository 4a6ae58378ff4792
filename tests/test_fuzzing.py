"""A short run of `fuzzing.py`, in a process of its own since it caps time and memory."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_every_parser_reads_or_refuses_damaged_files(tmp_path):
    command = [sys.executable, "-m", "tests.fuzzing", "25", "0"]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    counts = re.findall(r"(\w+) read \d+ refused (\d+) of 25", done.stdout)
    assert [name for name, refused in counts if refused == "0"] == ["bids"]  # which stops no load
