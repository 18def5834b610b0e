import socket

import pytest

from rmstore.web import server
from rmstore.web.settings import Settings
from tests.database import execute
from tests.store.helpers import count, wait_until
from tests.web.helpers import bearer, npz, refusal

OPEN = {"/healthz", "/readyz"}


def test_a_token_is_shown_once_and_stored_as_a_hash(database_url, cli):
    secret = cli(
        "token", "create", "gate 'é'", "--scope", "read", "--scope", "locate"
    ).stdout.strip()
    assert secret[4:] not in str(execute(database_url, "SELECT * FROM rmstore.api_tokens"))
    assert "in use" in cli.refusal("token", "create", "gate 'é'", "--scope", "read")
    cli("token", "revoke", "gate 'é'")
    assert "no valid token" in cli.refusal("token", "revoke", "gate 'é'")
    cli("token", "create", "gate 'é'", "--scope", "read")
    assert [(row["scopes"], bool(row["revoked_at"])) for row in cli.rows("token", "list")] == [
        ('["locate", "read"]', True),
        ('["read"]', False),
    ]


def test_every_route_wants_its_scope(live, serve, observe):
    tokens = {scope: live.create_token(scope, [scope]) for scope in ("locate", "read")}
    client = serve(require_tokens=True)
    paths = client.get("/openapi.json").json()["paths"]
    assert set(paths) > OPEN
    for path in paths.keys() - OPEN:
        for method in paths[path]:
            needed, other = ("read", "locate") if method == "get" else ("locate", "read")
            codes = [
                client.request(method, path.format(fix_id=1), headers=headers).status_code
                for headers in (
                    {},
                    bearer("rms_unknown"),
                    {"Cookie": f"rmstore_token={tokens[needed]}"},
                    bearer(tokens[other]),
                    bearer(tokens[needed]),
                )
            ]
            assert codes[:4] == [401, 401, 401, 403], path
            assert codes[4] in (200, 404, 422), path
    for path in ("/console", "/console/station?name=yard"):
        assert "yard</" not in client.get(path).text
        assert client.get(path, headers=bearer(tokens["locate"])).status_code == 403
        assert "yard</" in client.get(path, headers=bearer(tokens["read"])).text


def test_tokens_come_and_go_without_a_restart(live, serve, observe, database_url):
    first, body = bearer(live.create_token("first", ["locate"])), npz(observe(1))
    client = serve(require_tokens=True)
    second = bearer(live.create_token("second", ["locate"]))
    for headers in (first, second, second):
        client.fixes(body, key="1", headers=headers)
    assert count(database_url, "rmstore.fixes") == 2  # Each client has keys of its own.
    for name, headers in (("first", first), ("second", second)):
        live.revoke_token(name)
        wait_until(lambda headers=headers: client.locate(body, headers=headers).status_code == 401)
    assert refusal(client.locate(body)) == (401, "unauthorized")


def test_beyond_loopback_tokens_are_required(store, cli, monkeypatch):
    """Whatever is asked for, this test only ever binds loopback."""
    monkeypatch.setattr(server, "_listener", lambda *asked: socket.create_server(("127.0.0.1", 0)))
    store.create_token("old", ["read"])
    store.revoke_token("old")
    for options in (("--host", "0.0.0.0"), ("--host", "::"), ("--require-tokens",)):
        assert "rmstore token create" in cli.refusal("serve", *options)
    store.create_token("new", ["read"])
    for host, required in (("0.0.0.0", True), ("127.0.0.1", False), ("localhost", False)):
        with server.listening(store, Settings(), host, 0) as running:
            assert running.service.settings.require_tokens == required


def test_a_port_in_use_is_refused(store, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --port" in cli.refusal("serve", "--port", taken.getsockname()[1])


@pytest.mark.parametrize("header", ["Host", "Origin"])
def test_without_tokens_only_local_names_are_answered(client, header):
    prefix = "http://" if header == "Origin" else ""
    for name, code in (("localhost:1", 200), ("[::1]:1", 200), ("maps.invalid", 403)):
        assert client.get("/v1/stations", headers={header: prefix + name}).status_code == code


def test_signing_in_leads_only_to_the_console(store, serve):
    form = {"token": store.create_token("reader", ["read"]), "next": "//maps.invalid/"}
    answer = serve(require_tokens=True).post("/console/sign-in", data=form)
    assert (answer.status_code, answer.headers["Location"]) == (303, "/console")
    assert "HttpOnly" in answer.headers["Set-Cookie"]


def test_a_body_that_stalls_gives_up_its_place(live, serve):
    client = serve(body_timeout_s=0.2, max_queue=1)
    with socket.create_connection((client.base_url.host, client.base_url.port)) as stalled:
        head = "POST /v1/locate?station=yard HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9"
        stalled.sendall(f"{head}\r\n\r\n{{".encode())
        assert stalled.recv(100).startswith(b"HTTP/1.1 408")
    assert client.get("/v1/stations").status_code == 200
