"""A simulated base station, with its channels, logs, studies and reports."""
