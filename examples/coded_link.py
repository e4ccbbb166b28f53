"""safebeam in a coded OFDM link from Sionna, beside zero-forcing with an outer loop.

    python examples/coded_link.py [--updates N] [--connect ENDPOINT]

Users sound the uplink every 5 ms, and the base station's least-squares estimates are ready 2 ms
later. Every 2.5 ms it asks for beams and MCS indices, sends LDPC blocks, and reports the NACKs.
`Safebeam` and `serve` are the template for a real stack; `Radio` stands in for its physical layer.
"""

import argparse
from contextlib import ExitStack
from functools import cache

import numpy as np
import torch
from sionna import phy
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr.utils import decode_mcs_index

from safebeam_protocol import (
    Beamformers,
    CellSpec,
    Client,
    Error,
    Hello,
    OutageReport,
    Request,
    Sounding,
)
from safebeam_protocol.mcs import EFFICIENCIES
from safebeam_sim.station.peers import child_controller

USERS, ANTENNAS, SUBBANDS, SUBCARRIERS = 4, 8, 12, 12  # the last in each subband
CARRIER_HZ, SPACING_HZ, SPEED_KMH = 3.5e9, 30e3, 15
SLOT_MS = 0.5
PERIOD, DELAY, HOLD = 10, 4, 5  # slots between soundings, until their use, and between decisions
NOISE, SOUNDING_NOISE = 0.03, 0.36  # on a subcarrier, where signals have unit power
CSI_NOISE = SOUNDING_NOISE / SUBCARRIERS  # of a subband's estimate
TARGET, SETTLE = 0.1, 40  # the block error rate, and the updates before it counts
TABLE, TABLE_NUMBER = "64qam", 1  # of TS 38.214
BITS = np.array(EFFICIENCIES[TABLE])  # that a symbol carries at each index


class Safebeam:
    def __init__(self, endpoint):
        spec = CellSpec(-10, TARGET, NOISE, max_power=SUBBANDS, measurement_noise=CSI_NOISE)
        sizes = ((USERS, ANTENNAS, SUBBANDS),)
        options = {"objective": "rate", "learning": True, "subband_width": 1.0, "mcs_table": TABLE}
        self.client = Client(endpoint, Hello("coded-link", spec, "loading", sizes=sizes, **options))

    def observe(self, slot, H):
        self.client.send_sounding(Sounding(slot, H, csi_time_ms=SLOT_MS * slot))

    def decide(self, slot):
        """Beams, and each user's MCS index or -1, for `HOLD` slots from this one."""
        window_ms = SLOT_MS * slot, SLOT_MS * (slot + HOLD - 1)
        self.client.send_request(Request(slot, range(USERS), *window_ms))
        while True:  # a real stack polls, and keeps its old beams meanwhile
            for reply in self.client.wait(1.0):
                if isinstance(reply, Error):
                    raise SystemExit(reply.message)
                if isinstance(reply, Beamformers):
                    return reply.W, reply.mcs

    def acknowledge(self, slot, sent, lost):
        self.client.send_report(OutageReport(slot, range(USERS), sent, lost))


class ZeroForcing:
    def __init__(self):
        self.backoff_db = np.zeros(USERS)

    def observe(self, slot, H):
        W = np.linalg.pinv(H)
        self.W = W / np.linalg.norm(W, axis=1, keepdims=True) / USERS**0.5
        self.snr = np.abs(np.einsum("ska,sak->sk", H, self.W)) ** 2 / NOISE

    def decide(self, slot):
        rates = np.log2(1 + self.snr * 10 ** (-self.backoff_db / 10)).mean(axis=0)
        return self.W, np.maximum(np.searchsorted(BITS, rates) - 1, 0)  # it always sends

    def acknowledge(self, slot, sent, lost):
        self.backoff_db += 0.2 * (lost - TARGET * sent)


def serve(design, radio, updates):
    """Blocks sent, blocks lost and bits delivered for each symbol: (updates, 3, users)."""
    counts = np.zeros((updates, 3, USERS))
    for update, sounded in enumerate(range(0, updates * PERIOD, PERIOD)):
        design.observe(sounded, radio.sound(sounded))
        for slot in range(sounded + DELAY, sounded + DELAY + PERIOD, HOLD):
            W, mcs = design.decide(slot)
            sent = HOLD * (mcs >= 0)
            lost = radio.transmit(slot, W, mcs.clip(0)) * (mcs >= 0)
            design.acknowledge(slot, sent, lost)
            counts[update] += sent, lost, (sent - lost) * BITS[mcs] / PERIOD
    return counts


class Radio:
    """CDL-C, reciprocal and steady within a slot. Each user has a comb of pilots."""

    def __init__(self, slots):
        self.grid = phy.ofdm.ResourceGrid(
            3,
            SUBBANDS * SUBCARRIERS,
            SPACING_HZ,
            num_tx=USERS,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[0],
        )
        self.place = phy.ofdm.ResourceGridMapper(self.grid)
        self.estimate = phy.ofdm.LSChannelEstimator(self.grid, interpolation_type="nn")
        streams = phy.mimo.StreamManagement(np.eye(USERS, dtype=int), 1)
        self.equalise = phy.ofdm.LMMSEEqualizer(self.grid, streams)
        self.air = phy.channel.ApplyOFDMChannel()
        bearings = np.radians(np.linspace(-45, 45, USERS))
        self.H = torch.stack([self.draw(bearing, slots) for bearing in bearings], dim=1)

    def draw(self, bearing, slots):
        """One user's channel, (slots, antennas, subcarriers)."""
        terminal = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
        station = tr38901.PanelArray(1, ANTENNAS, "single", "V", "38.901", CARRIER_HZ)
        # Given only a speed, Sionna would spend part of it on moving up or down.
        heading = phy.config.np_rng.uniform(0, 2 * np.pi)
        velocity = SPEED_KMH / 3.6 * torch.tensor([np.cos(heading), np.sin(heading), 0]).float()
        motion = {"bs_orientation": torch.tensor([bearing, 0, 0]).float(), "ut_velocity": velocity}
        ends = terminal, station, "downlink"
        model = tr38901.CDL("C", 100e-9, CARRIER_HZ, *ends, spec_version="19.2", **motion)
        frequencies = phy.channel.subcarrier_frequencies(self.grid.fft_size, SPACING_HZ)
        H = phy.channel.cir_to_ofdm_channel(frequencies, *model(1, slots, 1e3 / SLOT_MS), True)
        return H[0, 0, 0, 0].transpose(0, 1)

    def sound(self, slot):
        """The base station's estimate, (subbands, users, antennas)."""
        silence = torch.zeros((1, USERS, 1, self.grid.num_data_symbols), dtype=torch.complex64)
        uplink = self.H[slot].transpose(0, 1)[None, None, :, :, None, None, :]
        received = self.air(self.place(silence), uplink, SOUNDING_NOISE)
        H = self.estimate(received, SOUNDING_NOISE)[0][0, 0, :, :, 0, 0]
        return H.reshape(ANTENNAS, USERS, SUBBANDS, SUBCARRIERS).mean(dim=3).numpy().T

    def transmit(self, first, W, mcs):
        """Send each user a block in each of `HOLD` slots, and count those that it loses."""
        coders = [coder(index, self.grid.num_data_symbols) for index in mcs.tolist()]
        blocks = [phy.mapping.BinarySource()([HOLD, each.size]) for each in coders]
        symbols = [each.encode(bits) for each, bits in zip(coders, blocks, strict=True)]
        beams = torch.tensor(np.repeat(W, SUBCARRIERS, axis=0), dtype=torch.complex64)
        gains = torch.einsum("tuaf,fak->tukf", self.H[first : first + HOLD], beams)
        grid = self.place(torch.stack(symbols, dim=1)[:, :, None])
        received = self.air(grid, gains[:, :, None, :, None, None, :], NOISE)
        heard, noise = self.equalise(received, *self.estimate(received, NOISE), NOISE)
        lost = []
        for user, each in enumerate(coders):
            decoded = each.decode(heard[:, user, 0], noise[:, user, 0])
            lost.append(int((decoded != blocks[user]).any(dim=1).sum()))
        return np.array(lost)


class Coder:
    """LDPC and QAM at an MCS index. Below 1/5, Sionna's least code rate, it repeats symbols."""

    def __init__(self, index, symbols):
        bits, rate = (each.item() for each in decode_mcs_index(index, TABLE_NUMBER, is_pusch=False))
        self.size, self.copies = int(rate * bits * symbols), 1 if rate > 0.2 else 2
        self.encoder = LDPC5GEncoder(self.size, bits * symbols // self.copies, bits)
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=12)
        self.to_qam = phy.mapping.Mapper("qam", bits)
        self.to_llrs = phy.mapping.Demapper("app", "qam", bits)

    def encode(self, blocks):
        return self.to_qam(self.encoder(blocks)).repeat(1, self.copies)

    def decode(self, heard, noise):
        return self.decoder(sum(self.to_llrs(heard, noise).chunk(self.copies, dim=1)))


coder = cache(Coder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--updates", type=int, default=160)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--connect", help="a running `safebeam serve`; by default one is started")
    options = parser.parse_args()
    phy.config.seed = options.seed
    phy.config.device = "cpu"  # where the estimates are needed; Sionna would take a GPU
    with ExitStack() as stack, torch.no_grad():
        safebeam = Safebeam(
            options.connect or stack.enter_context(child_controller("loading")).endpoint
        )
        stack.enter_context(safebeam.client)
        radio = Radio(options.updates * PERIOD + DELAY)
        print(f"{'':14}{'block errors':>14}{'worst user':>12}{'bit/s/Hz':>10}")
        for name, design in (("safebeam", safebeam), ("zero-forcing", ZeroForcing())):
            counts = serve(design, radio, options.updates)[min(SETTLE, options.updates // 2) :]
            sent, lost, carried = counts.mean(axis=0)
            worst = (lost / np.maximum(sent, 1e-9)).max()
            print(f"{name:14}{lost.sum() / sent.sum():14.1%}{worst:12.1%}{carried.sum():10.2f}")


if __name__ == "__main__":
    main()
