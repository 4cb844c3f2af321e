"""From a mosaic to separated, sharp bands."""
