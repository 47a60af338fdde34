"""A call to one address, and what its failed handshakes mean."""

import zmq
from zmq.utils.monitor import recv_monitor_message

from .entry import Fault

Socket = zmq.Socket[bytes]

_REFUSALS = 3  # that count, before the key is blamed: two may straddle one timeout of the probe
_GREETING = b"\xff"  # the first byte that a ZeroMQ listener sends to any caller
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Dealer:
    """A DEALER socket, which ZeroMQ connects again and again until a handshake succeeds.

    A listener with another key just hangs up. So does a forwarded port with nothing behind it, and
    a listener that is too busy to finish the handshake. To tell them apart, the first failure
    opens a probe: a plain connection that says nothing. Failures count only while a listener has
    greeted the probe and keeps it open. A forwarder greets nobody, and a busy listener times the
    probe out as often as a handshake.

    Attributes:
        signals: the monitor and the probe. When one can be read, call `review`. The probe may be
            closed once the call is `connected`.
        connected: whether a handshake has succeeded.
        fault: why the call is over, once it is.
    """

    def __init__(self, socket: Socket, endpoint: str, name: str) -> None:
        """It takes over `socket`, and closes it if it fails."""
        self.socket, self.connected = socket, False
        self.signals: list[Socket] = []
        self.fault: Fault | None = None
        self._endpoint, self._probing, self._greeted, self._refusals = endpoint, False, False, 0
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
        try:
            self.signals.append(socket.get_monitor_socket(events, f"inproc://monitor-{name}"))
            self.signals.append(probe := socket.context.socket(zmq.STREAM))
            probe.linger, probe.ipv6, probe.rcvhwm = 0, socket.ipv6, 8
            probe.reconnect_ivl_max = socket.reconnect_ivl_max
            socket.connect(endpoint)
        except BaseException:
            self.close()
            raise

    def review(self) -> None:
        """Events are read first, so that none from before the greeting counts."""
        monitor, probe = self.signals
        while monitor.poll(0):
            self._note(recv_monitor_message(monitor)["event"], probe)
        while not self.connected and probe.poll(0):
            data = probe.recv_multipart()[-1]
            if not data:  # the probe's connection has opened or closed
                self._greeted, self._refusals = False, 0
            self._greeted |= data.startswith(_GREETING)
        if not self.connected and self._refusals >= _REFUSALS:
            self.fault = Fault.KEY

    def _note(self, event: int, probe: Socket) -> None:
        """After a disconnection ZeroMQ would reconnect, but what was lost would go unnoticed."""
        if self.connected:
            self.fault = Fault.CLOSED if event == zmq.EVENT_DISCONNECTED else self.fault
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.connected = True
        elif event & _REFUSED:
            self._refusals += self._greeted
            if not self._probing:
                self._probing = True
                probe.connect(self._endpoint)

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        for each in self.socket, *self.signals:
            each.close()
