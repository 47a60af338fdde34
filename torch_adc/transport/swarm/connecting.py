"""Dials one address, and works out what its failed handshakes mean."""

import zmq
from zmq.utils.monitor import recv_monitor_message

from .connections import CloseReason

Socket = zmq.Socket[bytes]

_REFUSALS = 3  # It takes so many to blame the key, since two may straddle one timeout of the probe.
_GREETING = b"\xff"  # A ZeroMQ listener sends this byte first on every connection.
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Connector:
    """This owns a DEALER socket, which ZeroMQ reconnects until a handshake succeeds.

    A listener with another key just closes the connection. So does a forwarded port with nothing
    behind it, and a listener that is too busy to finish the handshake. To tell them apart, the
    first failure opens a probe, which is a plain connection that sends nothing. Failures count only
    while a listener has greeted the probe and keeps it open. A forwarder sends no greeting, and a
    busy listener times the probe out as often as a handshake.

    Attributes:
        watched: the monitor and the probe. Call `update` when either can be read. The probe may be
            closed once `connected` is true.
        close_reason: why the connection is over, once it is.
    """

    def __init__(self, socket: Socket, endpoint: str, name: str) -> None:
        self.socket, self.connected = socket, False
        self.watched: list[Socket] = []
        self.close_reason: CloseReason | None = None
        self._endpoint, self._probing, self._greeted, self._refusals = endpoint, False, False, 0
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
        try:
            self.watched.append(socket.get_monitor_socket(events, f"inproc://monitor-{name}"))
            self.watched.append(probe := socket.context.socket(zmq.STREAM))
            probe.linger, probe.ipv6, probe.rcvhwm = 0, socket.ipv6, 8
            probe.reconnect_ivl_max = socket.reconnect_ivl_max
            socket.connect(endpoint)
        except BaseException:
            self.close()
            raise

    def update(self) -> None:
        """Read the monitor before the probe, so that no failure before the greeting counts."""
        monitor, probe = self.watched
        while monitor.poll(0):
            event = recv_monitor_message(monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected = True
            elif self.connected and event == zmq.EVENT_DISCONNECTED:
                # ZeroMQ would reconnect, but then the frames that were lost would go unnoticed.
                self.close_reason = CloseReason.CLOSED
            elif not self.connected and event & _REFUSED:
                self._refusals += self._greeted
                if not self._probing:
                    self._probing = True
                    probe.connect(self._endpoint)
        while not self.connected and probe.poll(0):
            data = probe.recv_multipart()[-1]
            if not data:  # The probe's connection has opened or closed.
                self._greeted, self._refusals = False, 0
            self._greeted |= data.startswith(_GREETING)
        if not self.connected and self._refusals >= _REFUSALS:
            self.close_reason = CloseReason.WRONG_KEY

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        for each in self.socket, *self.watched:
            each.close()
