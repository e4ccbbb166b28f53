"""safebeam in a coded OFDM link from Sionna, beside zero-forcing with an outer loop.

    python examples/coded_link.py [--updates N] [--connect ENDPOINT]

Users sound the uplink every 5 ms. The base station estimates by least squares, asks for beams and
rates, picks each user's modulation and coding, and sends ten slots of LDPC blocks from 2 ms later.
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

from safebeam_protocol import Beamformers, CellSpec, Client, Csi, Error, Hello, OutageReport
from safebeam_sim.station.peers import child_controller

USERS, ANTENNAS, SUBBANDS, SUBCARRIERS = 4, 8, 12, 12  # the last in each subband
CARRIER_HZ, SPACING_HZ, SPEED_KMH = 3.5e9, 30e3, 15
SLOT_MS, PERIOD, DELAY = 0.5, 10, 4  # the last two in slots
NOISE, SOUNDING_NOISE = 0.03, 0.36  # on a subcarrier, where signals have unit power
CSI_NOISE = SOUNDING_NOISE / SUBCARRIERS  # of a subband's estimate
TARGET, SETTLE = 0.1, 40  # the block error rate, and the updates before it counts

# Bits in a QAM symbol, and code rate. A scheme needs about its efficiency plus GAP of the rate.
SCHEMES = [(2, r) for r in (0.21, 0.3, 0.4, 0.5, 0.6)] + [(4, r) for r in (0.37, 0.45, 0.53, 0.6)]
SCHEMES += [(6, r) for r in (0.46, 0.52, 0.58, 0.65, 0.72, 0.79, 0.86)]
EFFICIENCIES = np.array([bits * rate for bits, rate in SCHEMES])
GAP = 0.8


class Safebeam:
    def __init__(self, endpoint):
        spec = CellSpec(-10, TARGET, NOISE, max_power=SUBBANDS, measurement_noise=CSI_NOISE)
        sizes = ((USERS, ANTENNAS, SUBBANDS),)
        options = {"objective": "rate", "learning": True, "subband_width": 1.0}
        self.client = Client(endpoint, Hello("coded-link", spec, "loading", sizes=sizes, **options))

    def beams_and_rates(self, slot, H):
        now, first, last = (
            SLOT_MS * each for each in (slot, slot + DELAY, slot + DELAY + PERIOD - 1)
        )
        self.client.send_csi(
            Csi(slot, H, csi_time_ms=now, apply_time_ms=first, apply_until_ms=last)
        )
        while True:  # a real stack polls, and keeps its old beams meanwhile
            for reply in self.client.wait(1.0):
                if isinstance(reply, Error):
                    raise SystemExit(reply.message)
                if isinstance(reply, Beamformers):
                    return reply.W, reply.rate

    def acknowledge(self, slot, sent, lost):
        self.client.send_report(OutageReport(slot, range(USERS), sent, lost))


class ZeroForcing:
    def __init__(self):
        self.backoff_db = np.zeros(USERS)

    def beams_and_rates(self, slot, H):
        W = np.linalg.pinv(H)
        W /= np.linalg.norm(W, axis=1, keepdims=True) * USERS**0.5
        snr = np.abs(np.einsum("ska,sak->sk", H, W)) ** 2 / NOISE
        rates = np.log2(1 + snr * 10 ** (-self.backoff_db / 10)).mean(axis=0)
        return W, np.maximum(rates, 1.01 * EFFICIENCIES[0] + GAP)  # it does best to always send

    def acknowledge(self, slot, sent, lost):
        self.backoff_db += 0.2 * (lost - TARGET * sent)


def serve(design, radio, updates):
    """Blocks sent, blocks lost and bits delivered for each symbol: (updates, 3, users)."""
    counts = []
    for slot in range(0, updates * PERIOD, PERIOD):
        W, rates = design.beams_and_rates(slot, radio.sound(slot))
        fitting = np.searchsorted(EFFICIENCIES, rates - GAP, side="right")
        # A block that no scheme can carry would only be lost, and lower the next rates.
        schemes, sent = np.maximum(fitting - 1, 0), PERIOD * (fitting > 0)
        lost = radio.transmit(slot + DELAY, W, schemes) * (fitting > 0)
        design.acknowledge(slot, sent, lost)
        counts.append((sent, lost, (sent - lost) * EFFICIENCIES[schemes] / PERIOD))
    return np.array(counts)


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

    def transmit(self, first, W, schemes):
        """Send each user a block in each slot of a period, and count those that it loses."""
        coders = [coder(*SCHEMES[scheme], self.grid.num_data_symbols) for scheme in schemes]
        blocks = [phy.mapping.BinarySource()([PERIOD, encode.k]) for encode, *_ in coders]
        symbols = [
            to_qam(encode(bits)) for (encode, to_qam, *_), bits in zip(coders, blocks, strict=True)
        ]
        beams = torch.tensor(np.repeat(W, SUBCARRIERS, axis=0), dtype=torch.complex64)
        gains = torch.einsum("tuaf,fak->tukf", self.H[first : first + PERIOD], beams)
        grid = self.place(torch.stack(symbols, dim=1)[:, :, None])
        received = self.air(grid, gains[:, :, None, :, None, None, :], NOISE)
        heard, noise = self.equalise(received, *self.estimate(received, NOISE), NOISE)
        lost = []
        for user, (_, _, to_llrs, decode) in enumerate(coders):
            decoded = decode(to_llrs(heard[:, user, 0], noise[:, user, 0]))
            lost.append(int((decoded != blocks[user]).any(dim=1).sum()))
        return np.array(lost)


@cache
def coder(bits, code_rate, symbols):
    encode = LDPC5GEncoder(int(code_rate * bits * symbols), bits * symbols, bits)
    decode = LDPC5GDecoder(encode, num_iter=12)
    return encode, phy.mapping.Mapper("qam", bits), phy.mapping.Demapper("app", "qam", bits), decode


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
