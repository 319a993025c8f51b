"""Reading a page: its documents, or all of it in a real browser."""

import base64
import contextlib
import gzip
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

HOSTILE = "</script><img src=x onerror=\"document.title='run'\"><b>'%{y}&amp; $\\frac{$ 模型#a=b"
HAS_BROWSER = bool(shutil.which("chromium"))


def text_of(path):
    """The file, with its packed documents spelled out."""
    page = Path(path).read_text()
    return page + json.dumps(documents_of(path), ensure_ascii=False)


def documents_of(path):
    packed = re.search(r'<script id="documents"[^>]*>([^<]*)', Path(path).read_text())[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))


@contextlib.contextmanager
def opened(address, **options):
    """A page that, once it is closed, must have logged no error and have asked no other host for anything."""
    from playwright.sync_api import sync_playwright

    url = address if isinstance(address, str) else address.resolve().as_uri()
    own = (url.partition("#")[0], "blob:", "data:")
    errors, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=url.startswith("file:"), **options)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(url)
        yield page
        assert page.title() != "run" and not page.locator("img").count()
        browser.close()
    assert not errors
    assert requests and all(each.startswith(own) for each in requests)


@contextlib.contextmanager
def served(*arguments):
    """Gives the address of `jaxdrift serve` on a free port of loopback, and what it said before that."""
    command = [sys.executable, "-m", "jaxdrift", "serve", *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            said = ""
            while "Serving" not in said and (line := server.stderr.readline()):
                said += line
            yield re.search(r"Serving (\S+)", said)[1], said
        finally:
            server.terminate()
