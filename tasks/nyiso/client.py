"""Download from NYISO's site, or from a mirror with the same layout."""

import io
import re
import ssl
import time
import zipfile
from collections import Counter
from typing import Any

import requests
import tenacity
from requests.adapters import HTTPAdapter

from resest.conf.settings import Source

_LONGEST_WAIT = 120.0
_GIVE_UP_AFTER = 2  # files of one dataset and form in a row that used up their attempts
_LOOPBACK = re.compile(r"http://(localhost|127(\.\d+){3}|\[::1\])(:\d+)?/", re.IGNORECASE)


class Unavailable(Exception):
    """A download failed, and not because the file is absent."""


class _Transient(Unavailable):
    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class _Downgrade(Exception):
    """An https source redirected to plain http."""


class _NoPlainHttp(HTTPAdapter):
    def send(self, *_: Any, **__: Any) -> requests.Response:
        raise _Downgrade


class Client:
    def __init__(self, base_url: str, limits: Source) -> None:
        self.base_url, self.limits = base_url.rstrip("/") + "/", limits
        self._session = requests.Session()
        self._failures_in_a_row: Counter[tuple[str, str]] = Counter()
        self.warning: str | None = None
        if self.base_url.lower().startswith("https://"):
            self._session.mount("http://", _NoPlainHttp())
        elif not _LOOPBACK.match(self.base_url):
            self.warning = (
                f"{self.base_url} is plain http, so its prices can be changed on the way; "
                "give an https address in --source or source.location"
            )

    def get(self, path: str) -> bytes | None:
        """The whole file, or None if the server has none."""
        url, form = self.base_url + path, (path.partition("/")[0], path.rpartition(".")[2])
        if self._failures_in_a_row[form] >= _GIVE_UP_AFTER:
            raise Unavailable(f"{self.base_url} keeps failing; try again later, or set --source")
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_Transient),
            stop=tenacity.stop_after_attempt(self.limits.attempts),
            wait=self._wait,
            reraise=True,
        )
        try:
            data = retrying(self._download, url)
        except _Transient as error:
            self._failures_in_a_row[form] += 1
            raise Unavailable(
                f"{url}: {error}, {self.limits.attempts} times; try again later, or set --source"
            ) from None
        self._failures_in_a_row[form] = 0
        return data

    def _wait(self, state: tenacity.RetryCallState) -> float:
        asked = getattr(state.outcome and state.outcome.exception(), "retry_after", 0.0)
        backoff = self.limits.backoff_seconds * 2 ** (state.attempt_number - 1)
        return min(max(asked, backoff), _LONGEST_WAIT)

    def _download(self, url: str) -> bytes | None:
        try:
            with self._session.get(url, timeout=self.limits.timeout_seconds, stream=True) as reply:
                status = reply.status_code
                if status in (404, 410):
                    return None
                if status in (408, 429) or status >= 500:
                    asked = reply.headers.get("Retry-After", "")
                    raise _Transient(f"HTTP {status}", float(asked) if asked.isdecimal() else 0.0)
                if status != 200:
                    raise Unavailable(f"{url}: HTTP {status}; check --source")
                data = self._body(reply, url)
        except _Downgrade:
            raise Unavailable(
                f"{self.base_url} redirects to plain http, where prices can be changed on the way, "
                "so it was not followed; give --source an https mirror or a folder"
            ) from None
        except requests.exceptions.SSLError as error:
            if (fault := _certificate_fault(error)) is None:
                raise _Transient("the https connection failed or broke") from None
            raise Unavailable(
                f"{self.base_url}: its certificate was refused ({fault}); check the address and "
                "this machine's clock, or name your own authority's file in REQUESTS_CA_BUNDLE"
            ) from None
        except requests.Timeout:
            raise _Transient("timed out") from None
        except ValueError as error:  # requests' errors for a malformed address
            raise Unavailable(f"{self.base_url}: not a usable address; check --source") from error
        except requests.RequestException:
            raise _Transient("the connection failed or broke") from None
        if data[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            raise _Transient("a web page came instead of data")
        zipped = url.endswith(".zip")
        if not (zipfile.is_zipfile(io.BytesIO(data)) if zipped else _is_whole(data)):
            raise _Transient("the download was cut off")
        return data

    def _body(self, reply: requests.Response, url: str) -> bytes:
        limit, deadline = (
            self.limits.max_file_mb,
            time.monotonic() + 10 * self.limits.timeout_seconds,
        )
        too_large = Unavailable(f"{url}: over the limit of {limit} MB; raise source.max_file_mb")
        announced = reply.headers.get("Content-Length", "")
        if announced.isdecimal() and int(announced) > limit << 20:
            raise too_large
        body = bytearray()
        for chunk in reply.iter_content(1 << 14):
            body += chunk
            if len(body) > limit << 20:
                raise too_large
            if time.monotonic() > deadline:
                raise _Transient("timed out")
        return bytes(body)


def _certificate_fault(error: BaseException | None) -> str | None:
    """OpenSSL's reason, which requests and urllib3 each wrap in errors of their own."""
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return None if error is None else getattr(error, "verify_message", str(error)).rstrip(".")


def _is_whole(data: bytes) -> bool:
    """NYISO ends every line, so text that stops in mid-line may have lost a digit."""
    return data.rstrip(b"\0").endswith((b"\n", b"\r"))
