"""A model becomes a mean and an error, and those a band to design for."""
