"""A fit as text, HTML and charts."""
