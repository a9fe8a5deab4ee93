"""A pytest plugin that keeps only the quick tests: ``PYTHONPATH=.ci pytest -p quick``."""

import pytest

#: Names of files and of test functions, in whatever folder, by what they exercise.
QUICK = {
    "polars": [
        "test_terms.py",
        "test_references.py",
        "test_laziness.py",
        "test_rows.py",
        "test_statistics.py",
        "test_class_and_result_columns",
        "test_pickles.py",
        "test_saved_models.py",
    ],
    "numpy, numba": ["test_matrix.py", "test_reference_values.py", "test_replicates.py"],
    "scipy": [
        "test_spline_agrees_with_r",
        "test_brute_force_agrees_with_the_tree",
        "test_estimate_weights_and_variance_agree_with_dense_formulas",
        "test_heckman_likelihood.py",
        "test_hierarchical_density.py",
        "test_likelihood_interval.py",
    ],
    "pynndescent": [
        "test_approximate_search_reports_its_recall",
        "test_approximate_search_does_not_depend_on_the_order_of_rows",
        "test_approximate_search_finds_more_donors_than_its_graph_reaches",
    ],
    "tqdm": ["test_progress_bar"],
    "nutpie, arviz": [
        "test_posterior_matches_quadrature",
        "test_draws_depend_on_the_seed_but_not_on_order_or_threads",
        "test_the_chains_stop_when_nobody_waits_for_them",
        "test_mixing_of_chains_with_a_known_autocorrelation",
        "test_bad_chains_are_reported",
    ],
    "distributed": [
        "test_every_way_of_splitting",
        "test_the_bootstrap_and_weights_on_a_cluster",
        "test_a_client_that_has_lost_the_rows",
        "test_passes_run_where_their_rows_are",
        "test_a_worker_killed_during_the_fit",
    ],
    "altair": [
        "test_charts_hold_only_aggregates_and_render",
        "test_a_chart_of_replicates_that_differ_only_by_rounding",
    ],
    "fastexcel, pyreadstat": ["test_workbooks.py", "test_labelled.py"],
    "xlsxwriter": ["test_text_stays_text"],
    "scikit-learn": ["test_learners.py"],
}


def _names(item):
    return {item.path.name, item.originalname}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    wanted = {name for names in QUICK.values() for name in names}
    if missing := wanted.difference(*map(_names, items)):
        raise pytest.UsageError(f"No test is named {sorted(missing)}. Update .ci/quick.py.")
    config.hook.pytest_deselected(items=[item for item in items if not _names(item) & wanted])
    items[:] = [item for item in items if _names(item) & wanted]
