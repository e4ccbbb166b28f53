"""What stands in for the radios: GNU Radio's own fading and noise between antennas and users."""

import numpy as np
from gnuradio import analog, blocks, channels, gr

_SINUSOIDS = 8  # in each fader


class Air(gr.hier_block2):
    """y = H x + n, where each entry of H is Rayleigh fading with a mean power of 1.

    Args:
        doppler: The largest Doppler shift, over the sample rate.
    """

    def __init__(self, users: int, antennas: int, doppler: float, noise: float, seed: int) -> None:
        ports = (gr.io_signature(n, n, gr.sizeof_gr_complex) for n in (antennas, users))
        super().__init__("air", *ports)
        # A noise source takes a seed of 0 from the clock.
        seeds = np.random.default_rng(seed).integers(1, 2**31, (users, 1 + antennas)).tolist()
        for user, (noise_seed, *path_seeds) in enumerate(seeds):
            total = blocks.add_cc()
            for antenna, path_seed in enumerate(path_seeds):
                path = channels.fading_model(_SINUSOIDS, doppler, False, 0, path_seed)
                self.connect((self, antenna), path, (total, antenna))
            hiss = analog.noise_source_c(analog.GR_GAUSSIAN, noise**0.5, noise_seed)
            self.connect(hiss, (total, antennas))
            self.connect(total, (self, user))
