"""One run: execute, cache, record, replay, and batches of them."""
