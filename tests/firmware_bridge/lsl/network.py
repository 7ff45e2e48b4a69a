"""A private network for liblsl, which would otherwise multicast and listen on every address."""

import os
import subprocess
import sys
from contextlib import contextmanager

from tests.conftest import skip_outside_ci

CONFIGURATION = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
"""


@contextmanager
def isolated(module, folder, *, unshare, ip):
    """Start `python -m module folder` in a new network namespace that has only the loopback."""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    prefix = [unshare, "-n", *as_root]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        skip_outside_ci("`unshare -n` is refused here, and liblsl is run only inside it")
    (folder / "lsl_api.cfg").write_text(CONFIGURATION)
    script = '"$0" link set lo up && exec "$@"'
    line = [*prefix, "sh", "-c", script, ip, sys.executable, "-m", module, folder]
    environment = os.environ | {"LSLAPICFG": str(folder / "lsl_api.cfg")}
    with subprocess.Popen(line, env=environment, stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()
