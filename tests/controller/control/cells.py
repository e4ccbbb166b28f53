"""Channels, specs and independent checks that the controller's tests share."""

import numpy as np

import safebeam as sb
from safebeam_sim.radio.gaussian import circular
from safebeam_sim.radio.sinr import below, sinr_db

VARIANCE = 0.002


def channel(*shape, seed=0):
    return circular(np.random.default_rng(seed), shape)


def spec(**changes):
    usual = {"sinr_db": 7, "outage": 0.1, "noise_power": 0.1, "error": sb.GaussianError(VARIANCE)}
    return sb.Spec(**usual | changes)


def sampled_outage(H, decision, draws=4000):
    truth = H + np.sqrt(VARIANCE) * channel(draws, *H.shape, seed=99)
    return below(sinr_db(truth, decision.W, np.array(0.1)), decision.sinr_db).mean(axis=0)


def antenna_powers(decision):
    return (np.abs(decision.W) ** 2).sum(axis=1)
