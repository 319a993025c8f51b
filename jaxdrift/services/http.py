"""Requests to one server, with a secret that goes nowhere else."""

import base64
import os
import re
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import httpx

REPLY_LIMIT = 2**28  # bytes


class UnavailableError(ConnectionError):
    """The server may do better later."""

    def __init__(self, message: str, wait: float = 0, slow: bool = False) -> None:
        super().__init__(message)
        self.wait, self.slow = wait, slow  # the seconds that it asked for; whether it ran out of time


class Reply(NamedTuple):
    status: int
    content: bytes


class Server:
    """`name` also names the variables that hold its secret, such as JAXDRIFT_PROMETHEUS_TOKEN."""

    def __init__(self, name: str, url: str, timeout: float, headers: Mapping[str, str] | None = None) -> None:
        try:
            parsed = httpx.URL(url)
        except (httpx.InvalidURL, TypeError):
            parsed = httpx.URL()
        self.name, self.prefix = name, f"JAXDRIFT_{name.upper()}"
        # The address is never repeated in these errors, in case it holds a secret.
        if parsed.userinfo or parsed.query or parsed.fragment:
            raise ValueError(
                f"{name}'s URL may hold no password and no query; set {self.prefix}_TOKEN, or {self.prefix}_USER and "
                f"{self.prefix}_PASSWORD"
            )
        if parsed.scheme not in ("http", "https") or not parsed.host:
            raise ValueError(f"{name}'s URL must be like http://localhost:9090")
        self.url, self._secrets = str(parsed).rstrip("/"), set[str]()
        self._headers = self._checked(headers or {})
        self._authorization()
        # A proxy could read the secret of a plain request, so only a tunnel goes through one.
        self._client = httpx.Client(
            timeout=httpx.Timeout(timeout, connect=5),
            verify=ssl.create_default_context(),
            trust_env=parsed.scheme == "https",
        )

    def close(self) -> None:
        self._client.close()

    def _checked(self, given: Mapping[str, str]) -> dict[str, str]:
        """The headers in the environment and those `given`. Any may be a secret, so no error repeats one."""
        lines = filter(str.strip, os.environ.get(f"{self.prefix}_HEADERS", "").splitlines())
        headers = dict(line.partition("=")[::2] for line in lines) | dict(given)
        headers = {name.strip(): str(value).strip() for name, value in headers.items()}
        for name, value in headers.items():
            if not (
                re.fullmatch(r"[\w-]+", name, re.ASCII) and value and value.isascii() and value.isprintable()
            ):
                raise ValueError(
                    f"a header for {self.name} must be NAME=VALUE, with one line of ASCII as its value"
                )
            self._secrets |= {value, value.split()[-1]}
        return headers

    def _secret(self, kind: str) -> str:
        """A file is read for each request, so that its secret can be replaced."""
        path = os.environ.get(f"{self.prefix}_{kind}_FILE")
        secret = (
            Path(path).read_text("utf-8", "replace") if path else os.environ.get(f"{self.prefix}_{kind}", "")
        ).strip()
        self._secrets.add(secret)
        return secret

    def _authorization(self) -> dict[str, str]:
        token, password, user = (
            self._secret("TOKEN"),
            self._secret("PASSWORD"),
            os.environ.get(f"{self.prefix}_USER", ""),
        )
        if not (token.isascii() and token.isprintable()):
            raise ValueError(f"{self.name}'s token must be one line of ASCII")
        if token or not (user or password):
            return {"Authorization": f"Bearer {token}"} if token else {}
        encoded = base64.b64encode(f"{user}:{password}".encode()).decode()
        self._secrets.add(encoded)
        return {"Authorization": f"Basic {encoded}"}

    def quoted(self, text: object) -> str:
        """What the server said, fit to be shown. A proxy's error page may repeat the request's headers."""
        shown = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            # A short one, such as a tenant's number, would otherwise be found inside other words.
            edge = r"\b" * (len(secret) < 6 and secret.isalnum())
            shown = re.sub(edge + re.escape(secret) + edge, "[hidden]", shown)
        return " ".join(shown.split())[:300]

    def post(self, path: str, **body: Any) -> Reply:
        """The reply, unless it is one that a later try may improve on. One that is too large has the status 413."""
        place, content = f"{self.name} at {self.url}", bytearray()
        try:
            with self._client.stream(
                "POST", self.url + path, headers=self._authorization() | self._headers, **body
            ) as response:
                for piece in response.iter_bytes():
                    content += piece
                    if len(content) > REPLY_LIMIT:
                        return Reply(413, b"")
        except httpx.RequestError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise ValueError(
                    f"{place} has a certificate that is not trusted; set SSL_CERT_FILE to its authority's"
                ) from None
            cause = self.quoted(error) or type(error).__name__
            raise UnavailableError(
                f"{place} does not answer: {cause}", slow=isinstance(error, httpx.ReadTimeout)
            ) from None
        status, asked = response.status_code, response.headers.get("Retry-After", "")
        if status in (408, 429) or status >= 500:
            slow = status == 504 or b'"timeout"' in content
            raise UnavailableError(
                f"{place} answered {status}: {self.quoted(bytes(content))}",
                min(int(asked), 300) if asked.isdecimal() else 0,
                slow,
            )
        if status in (401, 403):
            raise ValueError(
                f"{place} refused the request ({status}): {self.quoted(bytes(content))!r}; it may need "
                f"{self.prefix}_TOKEN, a user and a password, or a header"
            )
        if 300 <= status < 400:
            raise ValueError(
                f"{place} redirects to {self.quoted(response.headers.get('Location'))}; if you trust that, give it"
            )
        return Reply(status, bytes(content))
