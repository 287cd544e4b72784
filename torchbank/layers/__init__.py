"""What goes around a bank."""
