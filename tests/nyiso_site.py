"""A real loopback HTTP server in NYISO's layout, which can be told to misbehave."""

import io
import ssl
import threading
import zipfile
from collections import defaultdict
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from resest.tasks import synthetic
from resest.tasks.nyiso.datasets import DATASETS


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def site_files(days, daily=True, monthly=True):
    files, months = {}, defaultdict(dict)
    for day in days:
        made = synthetic.day_files(day)
        files |= made if daily else {}
        for dataset in DATASETS if monthly else ():
            months[dataset.monthly(day)][dataset.daily(day).split("/")[1]] = made[
                dataset.daily(day)
            ]
    return files | {path: zipped(members) for path, members in months.items()}


def self_signed(path, address="127.0.0.1", days_left=1):
    """Write a certificate and its key to `path`."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=resest tests")
    span = now - timedelta(days=9), now + timedelta(days=days_left)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *span)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))]), False)
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    private = key.private_bytes(pem, form, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, path = self.server, self.path.lstrip("/")
        site.requests.append(path)
        fault = site.faults[path].pop(0) if site.faults[path] else None
        body = site.files.get(path)
        if fault == "hang":
            site.closing.wait(5)
        if fault in ("drop", "hang"):
            return
        if str(fault).lower().startswith("http"):
            self.send_response(302)
            self.send_header("Location", fault)
            self.end_headers()
            return
        if fault == "busy":
            self.send_response(429)
            self.send_header("Retry-After", "30")
            self.end_headers()
            return
        if isinstance(fault, int) or body is None:
            self.send_error(fault or 404)
            return
        body = b"<!DOCTYPE html><html>Down for maintenance</html>\n" if fault == "html" else body
        self.send_response(200)
        if fault != "cut-unannounced":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:-5] if fault in ("cut", "cut-unannounced") else body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(files, certificate=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.files, site.faults, site.requests = files, defaultdict(list), []
        site.closing, site.url = threading.Event(), f"http://127.0.0.1:{site.server_port}/"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            site.socket = context.wrap_socket(site.socket, server_side=True)
            site.url = site.url.replace("http:", "https:")
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.closing.set()
            site.shutdown()
