"""Terms, references and tables: Polars in, arrays out."""
