"""Who may see a page and press its buttons. It does no I/O.

- On loopback, anyone on the machine may, but only under a loopback name: a site that points its own
  name at 127.0.0.1 (DNS rebinding) is refused by its `Host`.
- Any other address needs a token. The first request has it in the URL, and later ones use a cookie.
- Any other address also gets HTTPS, unless plain HTTP is asked for.
- Requests that a browser marks as coming from another site are refused, even with the token.
- The token can sign a text. The signed text authorizes one action, and does not reveal the token.
"""

import hashlib
import hmac
import ipaddress
import os
import re
from dataclasses import dataclass, field
from email.message import Message

from firmware_bridge.errors import InputError

TOKEN_VARIABLE = "EEG_EDGE_TOKEN"
_TOKEN = re.compile(r"[A-Za-z0-9._~-]{16,}")
_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9.-]*))(?::(?P<port>[0-9]{1,5}))?")
_TOKEN_COMMAND = "python3 -c 'import secrets; print(secrets.token_urlsafe())'"


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"
    port: int = 0
    token: str | None = field(default=None, repr=False)
    url: str | None = None
    """The page's address as a phone sees it, where that differs: behind a proxy, or by a name."""
    plain_http: bool = False

    def __post_init__(self) -> None:
        if self.url is not None and not _is_site(self.url):
            raise InputError(
                "The page's url is not valid. Write http[s]://HOST[:PORT], with no path or token."
            )
        if self.token is None and (self.url or not is_loopback(self.host)):
            raise InputError(
                f"Other machines can reach {self.url or self.host}, so the page needs a token. "
                f"Set {TOKEN_VARIABLE} to the output of: {_TOKEN_COMMAND}"
            )
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise InputError(
                f"The token needs 16 or more letters, digits or -._~. Make one with: {_TOKEN_COMMAND}"
            )

    @classmethod
    def parse(
        cls,
        address: str,
        *,
        default_port: int,
        token: str | None = None,
        url: str | None = None,
        plain_http: bool = False,
    ) -> "Access":
        """Parse `HOST:PORT`, a host alone or a port alone. A token in the environment overrides `token`."""
        parts = _ADDRESS.fullmatch(f":{address}" if address.isdecimal() else address)
        if parts is None or int(parts["port"] or 0) > 65535:
            raise InputError(
                f"{address!r} is not an address. Write HOST:PORT, as in 127.0.0.1:{default_port}."
            )
        host = parts["v6"] or parts["host"] or "127.0.0.1"
        port = int(parts["port"] or default_port)
        return cls(host, port, os.environ.get(TOKEN_VARIABLE) or token, url, plain_http)

    @property
    def https(self) -> bool:
        return not (self.plain_http or is_loopback(self.host))

    def refusal(self, method: str, headers: Message) -> str | None:
        """The reason to refuse a request that does not come from our own page, or None to accept it."""
        host = headers.get("Host", "")
        named = _ADDRESS.fullmatch(host)
        if named is None or (self.token is None and not is_loopback(named["v6"] or named["host"])):
            return "This page answers only to localhost. For another name, give it a token."
        origin = headers.get("Origin")
        followed_link = method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
        foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin") and not followed_link
        if foreign or origin not in (None, f"http://{host}", f"https://{host}"):
            return "Another site may not use this page."
        # An HTML form cannot send JSON, and another site's script would need a CORS preflight, which fails.
        if method == "POST" and headers.get_content_type() != "application/json":
            return "Send the request as application/json."
        return None

    def is_token(self, offered: str) -> bool:
        return self.token is not None and _same(offered, self.token)

    def signed(self, text: str) -> str:
        signature = hmac.new(f"{self.token}".encode(), text.encode(errors="replace"), "sha256").hexdigest()
        return f"{text}.{signature[:32]}"

    def verified(self, signed: str) -> str | None:
        """The text inside a signed one, or None if this token did not sign it."""
        text = signed.rpartition(".")[0]
        return text if self.token and text.isascii() and _same(signed, self.signed(text)) else None

    def admits(self, headers: Message) -> bool:
        if self.token is None or self.is_token(headers.get("Authorization", "").removeprefix("Bearer ")):
            return True
        return any(_same(cookie.strip(), self.cookie) for cookie in headers.get("Cookie", "").split(";"))

    @property
    def cookie(self) -> str:
        # Cookies ignore ports, so two pages with two tokens on one machine need two names.
        # HTTPS has a cookie of its own, because a browser still sends the other one unencrypted.
        digest = hashlib.sha256(f"eeg-edge {'https ' * self.https}{self.token}".encode()).hexdigest()
        return f"eeg_edge_{digest[:8]}={digest[8:]}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_site(url: str) -> bool:
    scheme, _, rest = url.removesuffix("/").partition("://")
    parts = _ADDRESS.fullmatch(rest)
    if parts is None or scheme not in ("http", "https"):
        return False
    return bool(parts["v6"] or parts["host"]) and int(parts["port"] or 0) <= 65535


def _same(offered: str, secret: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), secret.encode())
