"""The part of `.ci/pi` that runs in the root: the doctor and both units' commands, as their user."""

import fcntl
import hashlib
import json
import pwd
import re
import shlex
import socket
import ssl
import struct
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

SIOCSIFFLAGS, IFF_UP = 0x8914, 1
DEADLINE_S = 120
SECRETS = dict(re.findall(r"^(\w+)=(.*)$", Path("/etc/eeg-edge/secrets.env").read_text(), re.MULTILINE))
UNIT = Path("/etc/systemd/system/eeg-edge.service").read_text()
USER = pwd.getpwnam("eeg-edge")
TRUSTING = ssl.create_default_context(cafile="/var/lib/eeg-edge/https/certificate.pem")
AS_SERVICE = {
    "user": USER.pw_uid,
    "group": USER.pw_gid,
    "extra_groups": [],
    "cwd": USER.pw_dir,
    "env": SECRETS | dict(re.findall(r"^Environment=(\w+)=(.*)$", UNIT, re.MULTILINE)),
}


def start(unit):
    command = re.search(r"^ExecStart=(.*)", Path("/etc/systemd/system", unit).read_text(), re.MULTILINE)[1]
    return subprocess.Popen(shlex.split(command), stdout=subprocess.DEVNULL, **AS_SERVICE)


def fetch(service, port, token, path=""):
    """The status and the body of the service's page, once it answers."""
    request = urllib.request.Request(
        f"https://127.0.0.1:{port}/{path}", headers={"Authorization": f"Bearer {token}"}
    )
    deadline = time.monotonic() + DEADLINE_S
    while service.poll() is None and time.monotonic() < deadline:
        try:
            with urllib.request.urlopen(request, timeout=DEADLINE_S, context=TRUSTING) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""
        except urllib.error.URLError:
            time.sleep(0.2)
    raise SystemExit(f"Nothing answers on port {port}.")


with socket.socket() as any_socket:
    fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))

command = ["/usr/local/bin/edge-doctor", "--json", "--config", "/etc/eeg-edge/config.toml"]
doctor = subprocess.run(command, capture_output=True, timeout=DEADLINE_S, **AS_SERVICE)
assert doctor.stdout, doctor.stderr
verdicts = {check["name"]: check["verdict"] for check in json.loads(doctor.stdout)["checks"]}
assert {verdicts[name] for name in ("runtime", "model", "record", "page", "system journal")} == {"ok"}, (
    verdicts
)
assert [name for name in verdicts if verdicts[name] == "failed"] == ["board"], verdicts

services = start("eeg-edge.service"), start("eeg-edge-review.service")
for service, port, text in zip(services, (8765, 8766), ("Acknowledge", "Seizure alerts"), strict=True):
    assert fetch(service, port, "")[0] == 401
    assert text in fetch(service, port, SECRETS["EEG_EDGE_TOKEN"])[1]
assert json.loads(fetch(services[0], 8765, SECRETS["EEG_EDGE_TOKEN"], "state")[1])["review_port"] == 8766
printed = re.search(r"(\w\w:){31}\w\w", Path("/said").read_text())[0]
for port in 8765, 8766:
    served = ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(("127.0.0.1", port)))
    assert hashlib.sha256(served).digest().hex(":").upper() == printed
for service in services:
    service.terminate()
    assert service.wait(DEADLINE_S) == 0
print("The installed monitor and review serve their pages by HTTPS, to the token alone.")
