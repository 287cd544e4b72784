"""What PyTorch is doing around a call, and what may be kept between calls."""
