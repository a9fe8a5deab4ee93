from examples.link_relatives import link_relatives, revisions, simulate


def test_weights_shrink_the_revisions():
    employers, panel = simulate()
    found = revisions(employers, link_relatives(employers, panel))
    assert found["weighted"].abs().mean() < found["unweighted"].abs().mean() / 3
