"""The base station, which sees a controller only through the protocol's messages."""
