"""A record becomes a model: basis, phase coherence, spectra, aliasing. It is plain NumPy."""
