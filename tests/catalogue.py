"""One way to call each estimator, for the tests that all of them must pass."""

from dataclasses import dataclass, field

import polars_nonprob as pn


@dataclass(frozen=True)
class Entry:
    """An estimator, the arguments that take terms, and its other options."""

    function: object
    models: tuple
    options: dict = field(default_factory=dict)
    #: The arguments in which a test's terms stand beside these further ones.
    extra: dict = field(default_factory=dict)
    #: Why it is exempt from a test, by the test's tag.
    exempt: dict = field(default_factory=dict)

    def __call__(self, sample, reference, terms, target="y", **options):
        terms = terms if isinstance(terms, list) else [terms]
        models = {name: [*terms, *self.extra.get(name, ())] for name in self.models}
        return self.function(sample, target, reference=reference, **models | self.options | options)


ESTIMATORS = {
    "ipw": Entry(pn.ipw, ("selection",)),
    "mass_impute": Entry(pn.mass_impute, ("outcome",)),
    "doubly_robust": Entry(pn.doubly_robust, ("selection", "outcome")),
    "calibrate": Entry(pn.calibrate, ("on",)),
    "ipw_two_arm": Entry(pn.ipw, ("selection",), {"method": "two_arm"}),
    "ipw_kernel": Entry(pn.ipw, ("selection",), {"method": "kernel"}),
}
