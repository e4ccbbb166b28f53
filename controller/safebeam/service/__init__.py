"""The controller as a service: `Cell` answers one cell's messages, and `server` adds the socket."""

from safebeam.service.cell import Cell

__all__ = ["Cell"]
