"""A stream as one step of fixed shapes, for deployment."""
