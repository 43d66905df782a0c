"""Catalogs, images, regions and the report."""
