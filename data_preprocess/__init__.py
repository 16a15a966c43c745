"""Dataset converters: one short file each, over one row type and one writer."""
