"""The log, the callback and figures."""
