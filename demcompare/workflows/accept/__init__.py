"""Which tiles of a delivery go back, and why. It builds on `compare` and `points`."""
