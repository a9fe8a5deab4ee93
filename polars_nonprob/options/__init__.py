"""Option objects. They check their own arguments and import no numerical package."""
