"""Each kind of target, behind the interface in `target.py`."""
