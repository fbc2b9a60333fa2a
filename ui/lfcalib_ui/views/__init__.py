"""The pictures, tables and forms on the pages."""
