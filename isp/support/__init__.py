"""What every layer uses: errors, limits, progress and checked keys."""
