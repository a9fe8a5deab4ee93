"""One module for each method: which sums over rows make up its estimate."""
