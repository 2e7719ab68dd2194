"""Who may ask the test's own server, and for how much."""

import json
import re
import socket
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from jaxalt.app.serving.tabs import plain_name
from jaxalt.support import limits

ROUTES = [("GET", "/"), *(("POST", path) for path in ("/upload", "/example", "/work", "/cancel"))]


def ask(address, method, path, body=None, with_token=True, **headers):
    parts = urlsplit(address)
    connection = HTTPConnection(parts.netloc, timeout=120)
    if with_token:
        headers["x-jaxalt-token"] = parts.query.removeprefix("token=")
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def new_tab(address):
    return re.search(r'"tab": "(\w+)"', ask(address, "GET", "/")[1])[1]


def test_the_address_is_on_loopback_with_a_long_token(address):
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{40,}", address)
    status, page = ask(address, "GET", f"/?{urlsplit(address).query}", with_token=False)
    assert status == 200
    assert "http:" not in page and "https:" not in page


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_every_route_needs_the_token_and_its_own_host_and_origin(address, method, path):
    assert ask(address, method, path, with_token=False)[0] == 403
    assert ask(address, method, f"{path}?token=%C3%A9", with_token=False)[0] == 403
    assert ask(address, method, path, Host="elsewhere.test")[0] == 403
    for origin in ("http://elsewhere.test", "null", "http://127.0.0.1:1"):
        assert ask(address, method, path, Origin=origin)[0] == 403
    assert ask(address, method, path, Origin=f"http://{urlsplit(address).netloc}")[0] in (200, 400)


def test_no_socket_opens(address):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Key": "A" * 22 + "=="}
    assert ask(address, "GET", "/", with_token=False, **upgrade)[0] == 403


def test_an_upload_past_the_limit_is_refused_before_it_is_sent(address):
    status, text = ask(address, "POST", "/upload", **{"Content-Length": str(limits.UPLOAD_BYTES + 1)})
    assert (status, "50 MiB" in text) == (413, True)


def test_a_tab_cannot_read_anothers_file(address):
    first, second = new_tab(address), new_tab(address)
    assert ask(address, "POST", f"/upload?tab={first}&name=../a.csv", "hours,status\n5,failed\n") == (200, '"a.csv"')
    job = {"tab": second, "step": "data", "fields": [["source", f"../{first}/a.csv"]]}
    assert "only the files that were added" in ask(address, "POST", "/work", json.dumps(job))[1]


@pytest.mark.parametrize(
    ("name", "plain"),
    [("..\\..\\x.csv", "x.csv"), ("--help", "help"), ("..", "data_"), ("NUL.csv", "data_NUL.csv"), ("a\0b", "a_b")],
)
def test_a_files_name_is_made_plain(name, plain):
    assert plain_name(name) == plain


def test_a_missing_file_and_a_port_in_use_are_refused(run):
    assert "cannot be read" in run("app none.csv --no-browser", 2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot be used" in run(f"app --no-browser --port {taken.getsockname()[1]}", 2).stderr


def test_the_server_imports_no_jax():
    code = "import sys, jaxalt.app.serving.server; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
