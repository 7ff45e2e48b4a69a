#!/usr/bin/env bash
# Installs eeg-edge as a service on Raspberry Pi OS or Debian, or upgrades it. docs/carer.md says what follows.
set -euo pipefail
umask 022
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

deploy=$(dirname "$(realpath "$0")")
venv=/opt/eeg-edge
config=/etc/eeg-edge/config.toml
secrets=/etc/eeg-edge/secrets.env
# The fingerprints of the system files that we have installed. Any other content is the user's edit.
fingerprints=$venv/installed-files
# The unit and the udev rule of release 0.1.0, which were installed by hand.
released_fingerprints=(
    2da4ef3ee115bc79304e8cb5e407b4e7cf29f0cc401a46ad4a9cfa71b5bb3555
    c4fb611724f226b84ca3804d064e1425349fda68e5d2ec16e1d0baaa8701f3b5
)
notes=()

step() { echo "==> $*"; }
refuse() { echo "$*" >&2; exit 2; }
# False in a chroot or an image, where the settings take effect at the next boot.
is_booted() { [ -d /run/systemd/system ] && ! systemd-detect-virt --quiet --chroot; }

check_system() {
    [ "$(id -u)" = 0 ] || refuse "Run it as root: sudo $0"
    [ -f "$deploy/../pyproject.toml" ] || refuse "Run it from a whole copy of the repository."
    hash apt-get systemctl 2>/dev/null || refuse "This needs Raspberry Pi OS or Debian, with systemd."
    local glibc
    glibc=$(getconf GNU_LIBC_VERSION)
    dpkg --compare-versions "${glibc#* }" ge 2.34 ||
        refuse "This system is too old ($glibc), as a Coral Dev Board's is. Use Bookworm or later."
}

install_packages() {
    local package missing=() wanted=(python3-venv alsa-utils iw openssl rfkill)
    # PyPI has no lgpio for Python 3.13, and only Raspberry Pi's archive has this package.
    if grep -rqs 'archive\.raspberrypi\.' /etc/apt/sources.list*; then wanted+=(python3-lgpio); fi
    for package in "${wanted[@]}"; do
        [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        step "Installing ${missing[*]}"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends -o Dpkg::Use-Pty=0 \
            "${missing[@]}" >/dev/null
    fi
}

install_program() {
    step "Installing eeg-edge into $venv"
    python3 -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' ||
        refuse "eeg-edge needs Python 3.11 to 3.13, and this system has $(python3 --version)."
    # The system's packages are visible for the sake of lgpio.
    [ -d "$venv/lib/$(basename "$(realpath /usr/bin/python3)")/site-packages/pip" ] ||
        python3 -m venv --system-site-packages "$venv"
    "$venv/bin/python" -m pip install --quiet --prefer-binary "$(dirname "$deploy")[mqtt,apprise,gpio]"
    ln -sf "$venv"/bin/edge-* /usr/local/bin/
    install -m 755 "$deploy/eeg-edge-check" /usr/local/bin/
}

add_user() {
    local group
    getent passwd eeg-edge >/dev/null ||
        useradd --system --home-dir /var/lib/eeg-edge --shell /usr/sbin/nologin --user-group eeg-edge
    # The serial port, the pins, Bluetooth, the speaker, and a USB or M.2 Coral.
    for group in dialout gpio bluetooth audio plugdev apex; do
        if getent group "$group" >/dev/null; then usermod -aG "$group" eeg-edge; fi
    done
    # So that you can also open the board yourself.
    if [ "${SUDO_USER:-root}" != root ]; then attempt usermod -aG dialout "$SUDO_USER"; fi
    [ -e /var/lib/eeg-edge ] || install -d -m 750 -o eeg-edge -g eeg-edge /var/lib/eeg-edge
    chmod o= /var/lib/eeg-edge # It holds the nights, the clips and the checkpoint.
}

saved_token() { sed -n 's/^[[:space:]]*EEG_EDGE_TOKEN=//p' "$secrets" | tail -n 1 | tr -d "\"'\r"; }

configure() {
    mkdir -p "$(dirname "$config")"
    [ -e "$secrets" ] || install -m 600 /dev/null "$secrets"
    if [ -e "$config" ] || [ -L "$config" ]; then
        step "Keeping $config"
        return
    fi
    step "Writing $config"
    # Only a new configuration gets a token: it would replace one in [web], and lock out a page that had none.
    if [ -z "$(saved_token)" ]; then
        printf '\nEEG_EDGE_TOKEN=%s\n' "$(python3 -c 'import secrets; print(secrets.token_urlsafe())')" >>"$secrets"
    fi
    install -m 640 -g eeg-edge "$deploy/config.toml" "$config"
}

fingerprint() { sed '/^[[:space:]]*\(#\|$\)/d' "$1" | sha256sum | cut -d ' ' -f 1; }

# place NAME TARGET: installs a file of this folder, unless the user has edited the one that is there.
place() {
    local source=$deploy/$1 target=$2 ours
    ours=$(fingerprint "$source")
    grep -qsx "$ours" "$fingerprints" || echo "$ours" >>"$fingerprints"
    if [ -e "$target" ] && [[ "${released_fingerprints[*]} $(<"$fingerprints")" != *"$(fingerprint "$target")"* ]]; then
        notes+=("$target has your edits, so it was kept. Compare it with $target.new.")
        target=$target.new
    fi
    install -D -m 644 "$source" "$target.part"
    mv "$target.part" "$target"
}

set_up_system() {
    step "Setting up the dongle's name, Bluetooth, Wi-Fi and the system journal"
    place 99-eeg-edge.rules /etc/udev/rules.d/99-eeg-edge.rules
    # Of each program's drop-ins, the last by name wins.
    place journald.conf /etc/systemd/journald.conf.d/zz-eeg-edge.conf
    place network-manager.conf /etc/NetworkManager/conf.d/zz-eeg-edge.conf
    if grep -qs '^RuntimeWatchdogSec=15$' /etc/systemd/system.conf; then
        notes+=("Remove RuntimeWatchdogSec=15 from /etc/systemd/system.conf: it can reboot a busy Pi.")
    fi
    is_booted || return 0

    local radio
    if systemctl --quiet is-active systemd-udevd; then
        attempt udevadm control --reload
        attempt udevadm trigger --action=add --subsystem-match=usb-serial
        attempt udevadm trigger --action=add --subsystem-match=tty --property-match=ID_VENDOR_ID=0403
    fi
    attempt systemctl restart systemd-journald
    attempt journalctl --flush
    if [ -e /dev/rfkill ]; then attempt rfkill unblock bluetooth; fi
    # A restart would drop the connection that this may be running over.
    if systemctl --quiet is-active NetworkManager; then attempt systemctl reload NetworkManager; fi
    for radio in /sys/class/net/*/phy80211; do
        if [ -e "$radio" ]; then attempt iw dev "$(basename "$(dirname "$radio")")" set power_save off; fi
    done
}

# For a step whose failure must not leave the monitor uninstalled.
attempt() { "$@" || notes+=("This step failed: $*"); }

# A service that the user has stopped or disabled stays so. One that is running is restarted.
install_service() {
    local unit=$1 action=try-restart
    [ -e "/etc/systemd/system/$unit" ] || action=restart
    place "$unit" "/etc/systemd/system/$unit"
    [ $action = try-restart ] || systemctl --quiet enable "$unit"
    is_booted || return 0
    systemctl daemon-reload
    if ! systemctl $action "$unit"; then
        journalctl --no-pager --output=cat --lines=10 --unit="$unit" >&2
        echo "$unit is installed, but does not start. Mend what it says above, and it starts by itself." >&2
        exit 1
    fi
    systemctl --quiet is-active "$unit" || notes+=("$unit is not running. Start it with: sudo systemctl start $unit")
}

# As the services' user, so that the certificate is theirs, whether they or this makes it.
show_pages() {
    EEG_EDGE_TOKEN=$(saved_token) XDG_STATE_HOME=/var/lib runuser -u eeg-edge -- "$venv/bin/python" -I - "$config" <<'END'
import sys
from pathlib import Path

from edge.app.config import REVIEW_PORT, read_config
from edge.pages.server import certificate_for, page_url
from firmware_bridge.errors import InputError

try:
    web = read_config(Path(sys.argv[1]), only=["web"]).web
    if not web.served:
        sys.exit()
    access = web.live_access()
    certificate = certificate_for(access)
except InputError as error:
    sys.exit(str(error))
query = f"?token={access.token}" if access.token else ""
print("Open these once on each phone. Keep the token secret." if query else "Open these on this machine.")
print(f"  The live page: {access.url or page_url(access, access.port)}{query}")
print(f"  The review:    {page_url(access, web.review_port or REVIEW_PORT)}{query}")
if certificate:
    print("The browser warns of an unknown certificate. Go on if its SHA-256 fingerprint is")
    print(f"  {certificate.fingerprint}")
    print(f"To end the warnings, install {page_url(access, access.port)}certificate.crt on the phone.")
END
}

say_what_follows() {
    step "Done"
    is_booted || notes+=("systemd is not running, so the services start at the next boot.")
    attempt show_pages
    if cmp -s "$deploy/config.toml" "$config"; then
        cat <<END
NOTHING CAN WAKE YOU YET. Set your electrodes and an output:
  sudoedit $config $secrets
END
    elif ! grep -qs '^[[:space:]]*\[web\]' "$config" || ! grep -qs '^[[:space:]]*\[record\]' "$config"; then
        notes+=("For the live page and the review, see $(dirname "$deploy")/CHANGELOG.md.")
    fi
    printf 'Check the set-up:\n  sudo eeg-edge-check --test-alert\n'
    [ ${#notes[@]} = 0 ] || printf 'Note: %s\n' "${notes[@]}"
}

usage="Usage: sudo $0
Installs or upgrades eeg-edge and its services. It keeps your configuration, secrets and nights."
case "$*" in
"") ;;
-h | --help) echo "$usage"; exit ;;
*) refuse "$usage" ;;
esac
check_system
trap 'echo "The installation stopped at the error above. Mend that, and run it again." >&2' ERR
set -o errtrace
install_packages
install_program
add_user
configure
set_up_system
step "Installing the services"
install_service eeg-edge-review.service
install_service eeg-edge.service
say_what_follows
