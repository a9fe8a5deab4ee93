"""Saved models: the file that ``docs/saving.md`` defines, and what is made of it."""
