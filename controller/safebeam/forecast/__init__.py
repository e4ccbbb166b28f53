"""What the channel will be when beams are used, and how wrong that may be."""
