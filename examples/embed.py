import numpy as np

import safebeam as sb

spec = sb.Spec(sinr_db=7, outage=0.1, noise_power=0.1, error=sb.GaussianError(0.002), max_power=10)
controller = sb.Controller(spec)
controller.prepare(num_users=4, num_antennas=8)  # all compiling happens here
for H in np.random.default_rng(0).normal(size=(5, 4, 8, 2)) @ [1, 1j] / np.sqrt(2):  # your CSI
    decision = controller.step(H, budget_ms=5)  # transmit decision.W @ symbols
    print(decision.rung, f"power {decision.power:.2f}", "served", decision.served)
