"""Values, the sensor, optics and PSFs. Nothing here opens a file."""
