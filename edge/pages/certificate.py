"""The pages' TLS certificate, which the system's `openssl` makes once for each user.

A phone can be told to trust only an authority, so one signs the certificate. The authority's key is then
thrown away: a phone that trusts it trusts this one certificate, and nobody can sign another.
"""

import hashlib
import ipaddress
import re
import secrets
import ssl
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from edge.support.files import PRIVATE_FOLDER, default_state_folder, locked, write_atomically
from firmware_bridge.errors import InputError

_VALID_DAYS = 824
"""Apple's devices trust none that lasts over 825 days, lacks `serverAuth`, or has no alternative names."""
_EXTENSIONS = """
[req]
distinguished_name = req
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[page]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth
authorityKeyIdentifier = keyid
subjectAltName = {names}
"""
_NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:named_curve -nodes"
_PEM = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.DOTALL)


@dataclass(frozen=True)
class Certificate:
    context: ssl.SSLContext
    fingerprint: str
    """SHA-256, as browsers show it."""
    authority_pem: str
    """For a phone to install."""


def load_certificate(hosts: Iterable[str]) -> Certificate:
    """The stored certificate. If there is none, or it has expired, a new one is made for `hosts`."""
    path = default_state_folder() / "https" / "certificate.pem"
    try:
        path.parent.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        with locked(path.parent, wait=True):  # The monitor and the review start at the same time.
            if _openssl("x509 -checkend 0 -in certificate.pem", path.parent, check=False).returncode:
                write_atomically(path, _new_pem(hosts), private=True)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(path)
        chain = _PEM.findall(path.read_text(errors="replace"))
    except ssl.SSLError as error:
        raise InputError(f"{path} is damaged. Delete it, and a new certificate is made.") from error
    except OSError as error:
        raise InputError(
            f"Cannot keep the page's certificate in {path.parent}: {error.strerror}. "
            "Change its owner, or set XDG_STATE_HOME to another folder."
        ) from error
    fingerprint = hashlib.sha256(ssl.PEM_cert_to_DER_cert(chain[0])).digest().hex(":").upper()
    return Certificate(context, fingerprint, chain[-1])


def _new_pem(hosts: Iterable[str]) -> bytes:
    """The page's key, its certificate and the authority's certificate."""
    names = ", ".join(dict.fromkeys(map(_alternative_name, hosts)))
    # A browser refuses outright a certificate whose issuer has the name of another that it trusts.
    authority = f"/CN=eeg-edge-{secrets.token_hex(4)}"
    signing = f"-sha256 -days {_VALID_DAYS} -set_serial"
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config").write_text(_EXTENSIONS.format(names=names))
        for command in (
            f"req -config config {_NEW_KEY} -subj {authority} -keyout authority.key -out authority.crt "
            f"-x509 -extensions authority {signing} 1",
            f"req -config config {_NEW_KEY} -subj /CN=eeg-edge -keyout page.key -out page.csr",
            "x509 -req -in page.csr -CA authority.crt -CAkey authority.key -out page.crt "
            f"-extfile config -extensions page {signing} 2",
        ):
            _openssl(command, folder)
        return b"".join((folder / each).read_bytes() for each in ("page.key", "page.crt", "authority.crt"))


def _alternative_name(host: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(host)}"
    except ValueError:
        return f"DNS:{re.sub('[^a-z0-9.-]', '-', host.lower())}"


def _openssl(command: str, folder: Path, *, check: bool = True) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            ["openssl", *command.split()], cwd=folder, capture_output=True, text=True, check=check
        )
    except FileNotFoundError as error:
        raise InputError("HTTPS needs the program openssl. Run: sudo apt install openssl") from error
    except subprocess.CalledProcessError as error:
        cause = error.stderr.strip().rpartition("\n")[2]
        raise InputError(f"openssl could not make the page's certificate: {cause}") from error
