"""Everything that users hold data in, turned into a `Table`."""
