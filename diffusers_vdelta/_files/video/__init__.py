"""Video files, through PyAV. Import these modules only after `formats.require_pyav`."""
