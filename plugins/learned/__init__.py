"""Trained networks as stages: the default restorer, and users' own by ONNX Runtime."""
