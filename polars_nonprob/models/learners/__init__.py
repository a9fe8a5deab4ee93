"""scikit-learn estimators as models."""
