"""Ringway beside programs that we did not write. A missing one is a failure, never a skip."""

import subprocess

import pytest

from support import Lab


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture
def certificate(lab):
    """`site.pem` and `site.key`, self-signed in the way that every tutorial has it."""
    lab.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout site.key -out site.pem -days 1 "
        "-subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1",
        stderr=subprocess.DEVNULL,
    )
    return lab.directory / "site.pem"
