"""Makes real storage fail: a proxy before the S3 server, and a hook on the system's renames."""

import errno
import http.client
import http.server
import os
import sys
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
import s3fs

DROP, DROP_THE_REPLY, REFUSE_EACH_KEY = "drop", "drop the reply", "refuse each key"
SILENCE, CUT_THE_REPLY = "silence", "cut the reply"
_CODES = {
    403: "AccessDenied",
    412: "PreconditionFailed",
    500: "InternalError",
    501: "NotImplemented",
    503: "SlowDown",
}
_on_rename = []


def _audit(event, arguments):
    if _on_rename and event in ("os.rename", "os.link"):
        _on_rename[0](str(arguments[1]))


sys.addaudithook(_audit)


@contextmanager
def failing_disk(fails):
    """`fails(path)` says whether the write of that file fails."""

    def check(path):
        if fails(path):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    _on_rename.append(check)
    try:
        yield
    finally:
        _on_rename.clear()


@contextmanager
def faulty_s3(fault):
    """`fault(request)` gives None, an HTTP status, or one of the harms above."""
    server, one_at_a_time = urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc, threading.Lock()

    class Proxy(http.server.BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def relay(self):
            body = self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            with one_at_a_time:  # as on S3, a conditional write is then one step
                harm = fault(self)
                if harm in _CODES:
                    text = f"<Error><Code>{_CODES[harm]}</Code><Message>injected</Message></Error>"
                    reply = harm, {"Content-Length": len(text)}, text.encode()
                elif harm == REFUSE_EACH_KEY:
                    text = "<DeleteResult><Error><Code>AccessDenied</Code></Error></DeleteResult>"
                    reply = 200, {"Content-Length": len(text)}, text.encode()
                elif harm not in (DROP, SILENCE):
                    reply = self.forward(body)
            self.close_connection |= harm in (DROP, DROP_THE_REPLY, SILENCE, CUT_THE_REPLY)
            if harm == SILENCE:
                self.rfile.read()  # until the client gives up
            if harm in (DROP, DROP_THE_REPLY, SILENCE):
                return
            if harm == CUT_THE_REPLY:
                reply = *reply[:2], reply[2][:-1]
            self.send_response_only(reply[0])
            for name, value in reply[1].items():
                if name != "Connection":
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else reply[2])

        def is_stored(self):
            return self.forward(b"")[0] != 404

        def forward(self, body):
            connection = http.client.HTTPConnection(server)
            headers = {name: value for name, value in self.headers.items() if name != "Expect"}
            connection.request(self.command, self.path, body, headers)
            with connection.getresponse() as response:
                return response.status, dict(response.headers), response.read()

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    proxy = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
    threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
            s3fs.S3FileSystem.clear_instance_cache()
            yield
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        proxy.shutdown()
        proxy.server_close()
