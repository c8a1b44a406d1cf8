"""Wire format, links, boards and receivers."""
