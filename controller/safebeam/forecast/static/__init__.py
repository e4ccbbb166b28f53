"""Raw estimates that are used as they are, with no help from time."""
