"""Forwards a port on loopback, and can limit its bandwidth."""

import contextlib
import socket
import socketserver
import threading
import time


class Forwarder(socketserver.ThreadingTCPServer):
    """It accepts every connection, and closes it if nothing listens on the port behind it.

    Attributes:
        rate: the limit in bytes a second each way, or None.
        dropped: how many connections found nobody.
        carried: the bytes forwarded so far.
    """

    daemon_threads = True

    def __init__(self, behind, rate=None):
        super().__init__(("127.0.0.1", 0), None)
        self.behind, self.rate, self.dropped, self.carried = behind, rate, 0, 0
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _address):
        with socket.socket() as server:
            for each in client, server:
                each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**17)
            if server.connect_ex(("127.0.0.1", self.behind)):
                self.dropped += 1
                return
            threading.Thread(target=self._copy, args=[client, server], daemon=True).start()
            self._copy(server, client)

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            for data in iter(lambda: source.recv(2**16), b""):
                sink.sendall(data)
                self.carried += len(data)
                if self.rate:
                    time.sleep(len(data) / self.rate)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
