"""Latency of each stage of the loop, measured against a real controller process."""
