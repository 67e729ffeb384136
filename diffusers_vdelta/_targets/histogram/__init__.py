"""The band over bins of pixel values."""
