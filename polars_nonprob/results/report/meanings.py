"""What each kind of warning means for one who only reads the results."""

from __future__ import annotations

_KINDS = {
    "Some figures cannot be given": "empty_domain failed_group unseen_levels untestable",
    "Some figures rest on very few cases": "small_domain",
    "Some intervals may be too short": (
        "case_weights extreme_weights lone_cells matching_replicates overdispersion skewed_target"
    ),
    "Some standard errors are less certain": "failed_replicates sampler",
    "Some estimates may be biased": (
        "binary_target domain_outside_model learner_settings low_recall matching_bias "
        "model_misfit plug_in_bias weak_identification"
    ),
    "The weighted sample does not fully match the reference": "imbalance",
    "Part of the population is poorly covered by the sample": (
        "poor_overlap skipped_cells unsampled_levels"
    ),
    "Some rows were left out": "dropped_rows",
    "Some answers are predicted by a model": "imputed_skips",
    "Some weights are negative": "negative_weights",
    "The population's figures were adjusted to agree": "rescaled_totals",
    "The population's size is not known": "unknown_size",
    "The data may not have been read as intended": (
        "codes_as_numbers differing_types missing_as_text missing_codes partial_skips "
        "shared_reference sheet_errors text_among_numbers unmatched_answers"
    ),
    "The model was simplified, or reached a limit": (
        "dropped_columns separation singular_covariance whole_population"
    ),
    "Part of the method was not applied everywhere": "unknown_areas weights_alone",
    "No effect on the figures": "unpicklable",
}
MEANINGS = {kind: meaning for meaning, kinds in _KINDS.items() for kind in kinds.split()}
