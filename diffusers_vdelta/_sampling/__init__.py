"""The integration with diffusers: the scheduler wrapper, `constrain`, the log."""
