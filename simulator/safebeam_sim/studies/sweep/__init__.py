"""Grids of scenarios, run in parallel and kept in one table."""
