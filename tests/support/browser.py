"""Headless Chromium, driven through its DevTools pipe, and plain requests to a live page."""

import json
import os
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from harness import wait_until

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
)
PHONE, DESKTOP = 360, 1280
_FACTS = """document.readyState == "complete" && !window.old && {
  text: document.body.innerText,
  names: [...document.querySelectorAll("tbody th")].map(cell => cell.firstChild?.textContent),
  links: [...document.links].map(link => link.href),
  scripts: document.scripts.length,
  pictures: [...document.images].map(picture => picture.naturalWidth),
  width: document.documentElement.scrollWidth,
  fetched: performance.getEntriesByType("resource").map(entry => entry.name).filter(n => !n.endsWith(".ico")),
}"""


def fetch(url, path="/", method="GET", **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def samples(url):
    families = text_string_to_metric_families(fetch(url, "/metrics")[1])
    return {(own.name, *own.labels.values()): own.value for family in families for own in family.samples}


class Browser:
    def __init__(self, program, profile):
        own = [f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        # Chromium reads descriptor 3 and writes 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", program, *FLAGS, *own],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._count, self._unread, self._session = 0, b"", {}
        target = self._call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self._call("Target.attachToTarget", targetId=target, flatten=True)

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def open(self, url, width):
        """What the page shows at this width, once it is clear that it fits and runs or fetches nothing."""
        self._call(
            "Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False
        )
        self._value("window.old = true")
        assert "errorText" not in self._call("Page.navigate", url=url)
        page = wait_until(lambda: self._value(_FACTS))
        assert page["width"] <= width
        assert (page["scripts"], page["fetched"]) == (0, [])
        assert all(page["pictures"])
        return page

    def _value(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer.get("result", {}).get("value")

    def _call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while True:
            while b"\0" not in self._unread:
                block = self._process.stdout.read1()
                assert block, "Chromium has ended"
                self._unread += block
            message, _, self._unread = self._unread.partition(b"\0")
            if (answer := json.loads(message)).get("id") == self._count:
                return answer.get("result", {})
