"""`isp dataset`: simulated raw patches and their ground truth, for training."""
