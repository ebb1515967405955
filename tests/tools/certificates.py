"""Throwaway certificate authorities, made with openssl."""

import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Identity:
    certificate: Path
    key: Path

    def toml(self):
        return f'certificate = "{self.certificate}"\nkey = "{self.key}"\n'


class Authority:
    def __init__(self, openssl, folder, name):
        self.openssl, self.folder = openssl, folder / name
        self.folder.mkdir()
        self.root = self._make(name, "-addext", "basicConstraints=critical,CA:TRUE")
        self.certificate = self.root.certificate

    def _make(self, name, *arguments):
        made = Identity(self.folder / f"{name}.pem", self.folder / f"{name}.key")
        command = [self.openssl, "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-days", "2", "-subj", f"/CN={name}", "-keyout", made.key, "-out", made.certificate]
        subprocess.run([*command, *arguments], check=True, capture_output=True)
        return made

    def issue(self, name, names="IP:127.0.0.1"):
        extensions = ["-addext", "basicConstraints=critical,CA:FALSE", "-addext", f"subjectAltName={names}"]
        return self._make(name, "-CA", self.root.certificate, "-CAkey", self.root.key, *extensions)

    def client_context(self, identity=None):
        context = ssl.create_default_context(cafile=self.certificate)
        if identity:
            context.load_cert_chain(identity.certificate, identity.key)
        return context

    def server_context(self, identity):
        """A TLS server context that requires a client certificate from this authority."""
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.certificate)
        context.load_cert_chain(identity.certificate, identity.key)
        context.verify_mode = ssl.CERT_REQUIRED
        return context
