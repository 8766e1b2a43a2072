"""The `daskivm` command."""
