import shutil
import subprocess

import pytest


def make_certificates(folder):
    """ca.pem, and server.pem, server.key, client.pem and client.key signed by it."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on PATH")

    def make(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
        command = ["openssl", "req", "-x509", *key, "-out", f"{name}.pem", "-subj", f"/CN={name}", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    make("ca")
    for name in ("server", "client"):
        extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", *extensions)
