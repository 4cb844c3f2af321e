"""`isp train`: fit the network of `restore_learned`. Only this package imports PyTorch."""
