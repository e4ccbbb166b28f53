"""One finite-difference checker for every method's derivatives, and for their assembly."""

import numpy as np
import pytest

from benchmarks.problems import standard_spec
from safebeam.design.newton import engine, hessian
from safebeam.design.newton.expansion import expand, gradient_change, linear_margins
from safebeam.design.newton.frames import leave, make_frame
from safebeam.methods import find_method
from safebeam.methods.assessment import Assessment
from safebeam.problem import pose
from tests.controller.reference import rayleigh

CONCAVE = ["sphere", "bernstein", "decomposition", "bounded", "nominal"]
USERS, ANTENNAS, STEP = 3, 4, 1e-5


class Probe:
    """A method's margins around random beams."""

    def __init__(self, name, smoothing):
        self.problem = pose(rayleigh(0, USERS, ANTENNAS), standard_spec(name, ANTENNAS))
        self.method = find_method(name, self.problem.bounded)
        self.frame = make_frame(self.problem, False)
        self.margins = engine._margins(self.problem, self.method, False)
        self.smoothing = np.full(USERS, smoothing)
        self.beams, self.move = rayleigh(1, USERS, ANTENNAS), rayleigh(2, USERS, ANTENNAS)
        self.here = self.at(self.beams)

    def at(self, beams):
        return expand(self.frame, self.margins, self.frame.signs, beams, self.smoothing)

    def slope(self, of):
        ahead, behind = (of(self.beams + sign * STEP * self.move) for sign in (1, -1))
        return (ahead - behind) / (2 * STEP)

    def linear(self, gradient):
        return lambda beams: linear_margins(self.frame.signs, gradient, beams)

    def change(self):
        return gradient_change(self.frame.signs, self.margins, self.here, self.beams, self.move)


@pytest.mark.parametrize("name", [*CONCAVE, "exact"])
def test_the_margin_is_the_verifiers(name):
    probe = Probe(name, 1e-12)
    beams = Assessment(probe.problem, leave(probe.frame, probe.beams, 1.0))
    expected = probe.method.margins(beams, probe.margins.constants)
    np.testing.assert_allclose(probe.here.margin / probe.frame.noise, expected, rtol=1e-7)


@pytest.mark.parametrize("name", [*CONCAVE, "exact"])
def test_the_gradient(name):
    probe = Probe(name, 1e-3)
    measured = probe.slope(lambda beams: probe.at(beams).margin + probe.at(beams).bonus)
    np.testing.assert_allclose(probe.slope(probe.linear(probe.here.gradient)), measured, rtol=1e-4)


@pytest.mark.parametrize("name", CONCAVE)
def test_the_curvature(name):
    probe = Probe(name, 1e-3)
    measured = probe.slope(lambda beams: probe.at(beams).gradient)
    np.testing.assert_allclose(probe.change(), measured, atol=1e-7)


@pytest.mark.parametrize("name", [*CONCAVE, "exact"])
def test_the_assembled_hessian(name):
    probe, multipliers = Probe(name, 1e-3), np.array([0.5, 1.0, 2.0])
    signs, here, x = probe.frame.signs, probe.here, probe.move.ravel().view(float)
    H, images = np.empty((len(x), len(x))), hessian.term_images(here, probe.beams)
    hessian.write_pairs(H, signs, probe.margins, here, probe.beams, images, multipliers)
    hessian.add_outers(H, signs, probe.margins, here, images, multipliers)
    if probe.margins.entrywise:
        hessian.add_entrywise(H, signs, here, probe.beams, multipliers)
    expected = -0.5 * multipliers @ probe.slope(probe.linear(probe.change()))
    assert x @ (np.triu(H) + np.triu(H, 1).T) @ x == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.parametrize("smoothing", [1e-9, 1e-3, 1.0])
def test_the_gradient_bounds_the_margin_everywhere(name, smoothing):
    """The certificate rests on this."""
    probe = Probe(name, smoothing)
    probe.smoothing[:] = 1e-12
    for seed in range(20):
        beams = probe.beams + 2.0 ** (2 - seed) * rayleigh(10 + seed, USERS, ANTENNAS)
        assert (probe.at(beams).margin <= probe.linear(probe.here.gradient)(beams) + 1e-12).all()
