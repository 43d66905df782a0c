"""From finished runs to a paper: catalogs compared, and the tables, figures and words that are published."""
