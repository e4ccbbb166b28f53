"""Arrays, compiling and linear algebra: nothing here knows of beamforming."""
