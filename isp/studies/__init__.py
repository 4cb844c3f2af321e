"""Many runs and a verdict: comparisons and sweeps."""
