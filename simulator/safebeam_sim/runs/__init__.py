"""Whole runs and their logs: comparing designs, replaying, exporting and summarising."""
