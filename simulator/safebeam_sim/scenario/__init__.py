"""Scenarios: everything that decides a run, validated, and read from TOML files."""

from safebeam_sim.scenario.loading import load_scenario, shipped_scenarios
from safebeam_sim.scenario.model import Scenario
from safebeam_sim.scenario.validation import make_scenario, with_overrides

__all__ = ["Scenario", "load_scenario", "make_scenario", "shipped_scenarios", "with_overrides"]
