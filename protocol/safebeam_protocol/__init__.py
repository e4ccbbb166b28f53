"""Messages, codec and sockets between a base station and a safebeam controller."""
