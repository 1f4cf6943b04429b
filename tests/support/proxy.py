"""A loopback relay that loses replies, or goes silent as a broken network does."""

import socket
import threading
from contextlib import suppress


class Proxy:
    """`target` is a loopback address or the path of a Unix socket."""

    def __init__(self, target):
        self.target = target
        self.loses = lambda reply: False  # whether to hang up instead of passing on this piece of a reply
        self.lost = 0
        self._silent, self._links, self._dead = False, [], set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def go_silent(self):
        self._silent = True
        self._dead |= set(self._links)

    def come_back(self):
        """For new connections. Those from before stay open and never carry anything again."""
        self._silent = False

    def close(self):
        for end in (self._listener, *self._links):
            _hang_up(end)
            end.close()

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                self._links.append(client)
                if not self._silent:
                    self._link(client)

    def _link(self, client):
        server = socket.socket(socket.AF_UNIX if isinstance(self.target, str) else socket.AF_INET)
        server.connect(self.target)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._links.append(server)
        for ends in ((client, server, False), (server, client, True)):
            threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink, is_reply):
        with suppress(OSError):
            while (piece := source.recv(65536)) and source not in self._dead:
                if is_reply and self.loses(piece):
                    self.lost += 1
                    break
                sink.sendall(piece)
        if source not in self._dead:
            _hang_up(source)
            _hang_up(sink)


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
