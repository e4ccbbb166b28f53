"""The GNU Radio block: users' symbols in, antennas' samples out, with a controller's beams."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import NDArray

from safebeam_link import Link, OnAir, Timing
from safebeam_protocol import Client, ClientKeys, Hello

_log = logging.getLogger("safebeam")

_REMEMBERED_SLOTS = 1024  # whose SINR can still be fed back

Streams = list[NDArray[np.complex64]]


class Precoder(gr.sync_block):
    """Sends x = W s. It never waits: it is silent until the first beams, and then keeps the newest.

    Slot t is the `slot_samples` samples from number t × `slot_samples`. The port `feedback` takes
    a dictionary with `slot`, and either or both of `H`, the users × antennas estimate from the
    start of that slot, row by row, and `sinr_db`, which each user measured in it. For each
    `sinr_db`, the port `outcome` gives `slot`, `sinr_db`, `promised` and `power`.

    Args:
        lead_slots: From an estimate's slot to the first that its beams are used in.
        hold_slots: For how long they are promised. More than 1 bridges a late update.
        budget_ms: The controller's time for an update, or None for no limit.
        key, server_key: For CURVE, the files of this radio's secret key and the controller's
            public one.
    """

    def __init__(
        self,
        endpoint: str,
        hello: Hello,
        users: int,
        antennas: int,
        sample_rate: float,
        slot_samples: int,
        lead_slots: int = 3,
        hold_slots: int = 2,
        budget_ms: float | None = None,
        key: str = "",
        server_key: str = "",
    ) -> None:
        if not min(sample_rate, slot_samples, lead_slots, hold_slots) > 0:
            raise ValueError("sample_rate, slot_samples, lead_slots and hold_slots must be over 0")
        if bool(key) != bool(server_key):
            raise ValueError("key and server_key go together")
        super().__init__("safebeam", [np.complex64] * users, [np.complex64] * antennas)
        keys = ClientKeys.load(Path(key), Path(server_key)) if key else None
        hello = hello._replace(sizes=((users, antennas),))
        timing = Timing(1e3 * slot_samples / sample_rate, lead_slots, hold_slots, budget_ms)
        self._connect: Callable[[], Link] = lambda: Link(
            Client(endpoint, hello, keys), timing, users, antennas
        )
        self.link = self._connect()
        self._users, self._antennas, self._slot_samples = users, antennas, slot_samples
        self._sent: dict[int, OnAir] = {}
        self.message_port_register_in(pmt.intern("feedback"))
        self.message_port_register_out(pmt.intern("outcome"))
        self.set_msg_handler(pmt.intern("feedback"), self.on_feedback)

    def start(self) -> bool:
        if self.link.closed:  # samples may be counted from 0 again, which takes a new cell
            self.link, self._sent = self._connect(), {}
        return True

    def stop(self) -> bool:
        self.link.close()
        return True

    def work(self, symbols: Streams, samples: Streams) -> int:
        """Up to the end of the slot, so that feedback is read between any two."""
        slot, offset = divmod(int(self.nitems_written(0)), self._slot_samples)
        if slot not in self._sent:
            self._sent[slot] = self.link.beams_for(slot)
            self._sent.pop(slot - _REMEMBERED_SLOTS, None)
        count = min(len(samples[0]), self._slot_samples - offset)
        precoded = self._sent[slot].W @ [each[:count] for each in symbols]
        for antenna, values in zip(samples, precoded, strict=True):
            antenna[:count] = values
        return count

    def on_feedback(self, message: Any) -> None:
        try:
            fields = pmt.to_python(message)
            if not isinstance(fields, dict) or not isinstance(slot := fields.get("slot"), int):
                raise ValueError("it must be a dictionary with an integer slot")
            if "sinr_db" in fields:
                self._judge(slot, _shaped(fields, "sinr_db", float, self._users))
            if "H" in fields:
                H = _shaped(fields, "H", complex, self._users, self._antennas)
                self.link.send_estimate(slot, H)
        except (TypeError, ValueError) as error:  # an exception would end the block's thread
            _log.error("feedback was refused: %s", error)

    def _judge(self, slot: int, sinr_db: NDArray[np.float64]) -> None:
        if (sent := self._sent.get(slot)) is None:
            raise ValueError(f"slot {slot} is not among the last {_REMEMBERED_SLOTS} sent")
        self.link.count(slot, sent, sinr_db)
        outcome = {
            "slot": slot,
            "sinr_db": sinr_db,
            "promised": sent.promised.astype(np.uint8),
            "power": float(np.vdot(sent.W, sent.W).real),
        }
        self.message_port_pub(pmt.intern("outcome"), pmt.to_pmt(outcome))


def _shaped(fields: dict[str, Any], name: str, kind: type, *shape: int) -> NDArray[Any]:
    values: NDArray[Any] = np.asarray(fields[name], kind)
    if values.size != np.prod(shape):
        raise ValueError(f"{name} has {values.size} values, not {' × '.join(map(str, shape))}")
    return values.reshape(shape)
