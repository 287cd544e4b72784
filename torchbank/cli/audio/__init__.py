"""Audio files, read, filtered, measured and written a block at a time."""
