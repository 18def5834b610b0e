"""The limit on a request's head, and JSON refusals of requests that never reach the application."""

from http import HTTPStatus

from starlette.types import Scope
from uvicorn.protocols.http.h11_impl import H11Protocol

from rmstore.web.http.error_responses import Refusal, as_json

MAX_HEAD_BYTES = 64 * 1024  # The request line with its query, and the headers.
_LINGER_S = 5.0


def head_too_large() -> Refusal:
    return Refusal(
        431,
        "too_large",
        f"The URL and headers take more than {MAX_HEAD_BYTES:,} bytes. Put device and captured_at "
        "into the body: as arrays of the .npz file, or as keys of the JSON object.",
    )


def head_bytes(scope: Scope) -> int:
    """The size of a parsed head. The parser limits only a head that arrives in several pieces."""
    headers_bytes = sum(len(name) + len(value) for name, value in scope["headers"])
    return len(scope["path"]) + len(scope["query_string"]) + headers_bytes


class HttpProtocol(H11Protocol):
    """Uvicorn's protocol, which by itself answers what it cannot parse with a plain-text 400."""

    _has_refused = False

    def data_received(self, data: bytes) -> None:
        if not self._has_refused:
            super().data_received(data)

    def eof_received(self) -> None:
        if self._has_refused:
            self.transport.close()

    def send_400_response(self, msg: str) -> None:
        self._has_refused = True
        if self.cycle and not self.cycle.response_complete:
            self.cycle.disconnected = True  # The fault is in a body. Its route must not answer too.
            self.cycle.message_event.set()
        unparsed, _ = self.conn.trailing_data
        refusal = Refusal(
            400, "bad_request", "This is not a valid HTTP/1.1 request. Check the client."
        )
        if len(unparsed) > MAX_HEAD_BYTES:
            refusal = head_too_large()
        response = as_json(refusal)
        status_line = f"HTTP/1.1 {refusal.status} {HTTPStatus(refusal.status).phrase}".encode()
        headers = [b"%b: %b" % header for header in response.raw_headers]
        lines = [status_line, *headers, b"connection: close", b"", bytes(response.body)]
        self.transport.write(b"\r\n".join(lines))
        # Closing while the client still sends would reset the connection and lose the answer.
        self.transport.write_eof()
        self.flow.resume_reading()
        self.loop.call_later(_LINGER_S, self.transport.close)
