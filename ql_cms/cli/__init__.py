"""The ql-cms command."""
