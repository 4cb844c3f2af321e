"""The papers' methods in plain NumPy and SciPy: the baselines for speed and quality."""
