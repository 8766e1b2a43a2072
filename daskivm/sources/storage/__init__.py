"""Files on any file system: finding them, and reading them patiently."""
