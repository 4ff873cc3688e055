"""Download from NYISO's site, or from a mirror with the same layout."""

import io
import re
import ssl
import time
import zipfile
from collections import Counter
from typing import Any

import requests
from requests.adapters import HTTPAdapter

from resest.conf.settings import Source

_LONGEST_WAIT = 120.0  # seconds between attempts, whatever the site asks for; a round choice
# Files of one dataset and form in a row that used up their attempts. One may be a bad file; a
# second suggests that the site is down.
_GIVE_UP_AFTER = 2
_MOST_WAITS = 50  # Prefect takes no longer a list, and repeats its last entry
_LOOPBACK = re.compile(r"http://(localhost|127(\.\d+){3}|\[::1\])(:\d+)?/", re.IGNORECASE)


class Unavailable(Exception):
    """A download failed, and not because the file is absent."""


class TransientDownload(Unavailable):
    """A download failed in a way that another attempt may not."""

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
        self._not_before = 0.0  # on the monotonic clock, from the site's Retry-After
        self.warning: str | None = None
        if self.base_url.lower().startswith("https://"):
            self._session.mount("http://", _NoPlainHttp())
        elif not _LOOPBACK.match(self.base_url):
            self.warning = (
                f"{self.base_url} is plain http, so its prices can be changed on the way; "
                "give an https address in --source or source.location"
            )

    @property
    def waits(self) -> list[float]:
        """The seconds before each retry."""
        first = self.limits.backoff_seconds
        retries = min(self.limits.attempts - 1, _MOST_WAITS)
        return [min(first * 2**retry, _LONGEST_WAIT) for retry in range(retries)]

    def check_not_given_up(self, path: str) -> None:
        if self._failures_in_a_row[_form(path)] >= _GIVE_UP_AFTER:
            raise Unavailable(f"{self.base_url} keeps failing; try again later, or set --source")

    def get(self, path: str, attempt: int) -> bytes | None:
        """One attempt, counted from 1: the whole file, or None if the server has none.

        It raises `TransientDownload` only while the settings allow another attempt.
        """
        url = self.base_url + path
        time.sleep(max(self._not_before - time.monotonic(), 0.0))
        try:
            data = self._download(url)
        except TransientDownload as error:
            if attempt < self.limits.attempts:
                self._not_before = time.monotonic() + min(error.retry_after, _LONGEST_WAIT)
                raise
            self._failures_in_a_row[_form(path)] += 1
            raise Unavailable(
                f"{url}: {error}, {attempt} times; try again later, or set --source"
            ) from None
        self._failures_in_a_row[_form(path)] = 0
        return data

    def _download(self, url: str) -> bytes | None:
        try:
            with self._session.get(url, timeout=self.limits.timeout_seconds, stream=True) as reply:
                status = reply.status_code
                if status in (404, 410):
                    return None
                if status in (408, 429) or status >= 500:
                    asked = reply.headers.get("Retry-After", "")
                    raise TransientDownload(
                        f"HTTP {status}", float(asked) if asked.isdecimal() else 0.0
                    )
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
                raise TransientDownload("the https connection failed or broke") from None
            raise Unavailable(
                f"{self.base_url}: its certificate was refused ({fault}); check the address and "
                "this machine's clock, or name your own authority's file in REQUESTS_CA_BUNDLE"
            ) from None
        except requests.Timeout:
            raise TransientDownload("timed out") from None
        except ValueError as error:  # requests' errors for a malformed address
            raise Unavailable(f"{self.base_url}: not a usable address; check --source") from error
        except requests.RequestException:
            raise TransientDownload("the connection failed or broke") from None
        if data[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            raise TransientDownload("a web page came instead of data")
        zipped = url.endswith(".zip")
        if not (zipfile.is_zipfile(io.BytesIO(data)) if zipped else _is_whole(data)):
            raise TransientDownload("the download was cut off")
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
                raise TransientDownload("timed out")
        return bytes(body)


def _form(path: str) -> tuple[str, str]:
    """The dataset's folder, and whether it is a CSV or a zip."""
    return path.partition("/")[0], path.rpartition(".")[2]


def _certificate_fault(error: BaseException | None) -> str | None:
    """OpenSSL's reason, which requests and urllib3 each wrap in errors of their own."""
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return None if error is None else getattr(error, "verify_message", str(error)).rstrip(".")


def _is_whole(data: bytes) -> bool:
    """NYISO ends every line, so text that stops in mid-line may have lost a digit."""
    return data.rstrip(b"\0").endswith((b"\n", b"\r"))
