"""What several methods share: fitted curves, and selection and outcome models."""
