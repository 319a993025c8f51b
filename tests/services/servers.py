"""Real Prometheus and Alertmanager on loopback, and small stand-ins for what they cannot be made to do."""

import contextlib
import http.server
import json
import shutil
import socket
import subprocess
import threading
import time

import httpx

ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
INSTALLED = bool(shutil.which("prometheus") and shutil.which("promtool") and ALERTMANAGER)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return result


def get(url):
    with contextlib.suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False)


class Daemon:
    """It may be stopped and started again, at the same address."""

    def __init__(self, *arguments, listen="--web.listen-address"):
        address = f"127.0.0.1:{free_port()}"
        self.url, self.arguments = f"http://{address}", [*arguments, f"{listen}={address}"]

    def start(self):
        self.process = subprocess.Popen(self.arguments, stderr=subprocess.DEVNULL)
        eventually(lambda: (reply := get(f"{self.url}/-/ready")) and reply.is_success)
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


def prometheus(folder, series, times, *flags):
    """With `series`, a mapping from names with labels to values, as its history."""
    with open(folder / "history", "w") as file:
        for name, values in series.items():
            file.writelines(
                f"{name} {value} {at}\n" for at, value in zip(times, values, strict=True) if value is not None
            )
        file.write("# EOF\n")
    load = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=999h", "-q"]
    subprocess.run([*load, folder / "history", folder / "data"], check=True)
    (folder / "prometheus.yml").write_text("{}")
    return Daemon(
        "prometheus", f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data", *flags
    )


def alertmanager(folder, webhook):
    route = {
        "receiver": "hook",
        "group_by": ["..."],
        "group_wait": "0s",
        "group_interval": "1s",
        "repeat_interval": "1h",
    }
    receiver = {"name": "hook", "webhook_configs": [{"url": webhook, "send_resolved": True}]}
    (folder / "alertmanager.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))
    return Daemon(
        ALERTMANAGER,
        f"--config.file={folder}/alertmanager.yml",
        f"--storage.path={folder}/am",
        "--cluster.listen-address=",
    )


@contextlib.contextmanager
def stand_in(answer=lambda body: (200, {}), context=None):
    """Gives its URL and the (headers, body) that it gets. `answer` gives a status, a body, and any headers."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"])).decode()
            requests.append((self.headers, body))
            status, reply, *headers = answer(body)
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply if isinstance(reply, bytes) else json.dumps(reply).encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True) if context else server.socket
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http{'s' * bool(context)}://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
