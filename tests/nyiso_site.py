"""A real loopback HTTP server in NYISO's layout, which can be told to misbehave."""

import io
import threading
import zipfile
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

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
def serving(files):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.files, site.faults, site.requests = files, defaultdict(list), []
        site.closing, site.url = threading.Event(), f"http://127.0.0.1:{site.server_port}/"
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.closing.set()
            site.shutdown()
