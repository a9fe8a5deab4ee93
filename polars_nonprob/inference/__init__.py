"""Statistics of sums and their variance, whichever estimator supplied the sums."""
