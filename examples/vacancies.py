"""The share of Polish employers with a single-shift vacancy, from a voluntary register.

The two files are the data sets ``admin`` and ``jvs`` of the R package nonprobsvy, in any
format that ``pn.read`` knows. The register needs the columns region, private, nace, size and
single_shift, and the survey the first four and weight.
"""

import argparse
import sys

import polars as pl

import polars_nonprob as pn

TARGET, TERMS = "single_shift", "C(region) + private + nace + size"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("register")
parser.add_argument("survey")
parser.add_argument("--full", action="store_true", help="add matching, selection, raking and MRP")
parser.add_argument("--plot", metavar="FILE", help="save the comparison as an HTML chart")
ambiguous = parser.add_argument_group("for CSV files that can be read in two ways")
ambiguous.add_argument("--separator")
ambiguous.add_argument("--decimal-comma", action="store_true", default=None)
ambiguous.add_argument("--encoding")
ambiguous.add_argument("--eol-char", choices=["\n", "\r"], help=argparse.SUPPRESS)
options = parser.parse_args()


def scan(path):
    if path.endswith(".parquet"):
        return pl.scan_parquet(path)
    layout = {name: getattr(options, name) for name in ("separator", "decimal_comma", "encoding")}
    return pn.read(path, **layout).lazy()


def study(register, survey):
    ipw = register.nonprob.ipw(TARGET, selection=TERMS, reference=survey)
    models = {"outcome": TERMS, "family": "binomial", "reference": survey}
    imputed = register.nonprob.mass_impute(TARGET, **models)
    robust = register.nonprob.doubly_robust(TARGET, selection=TERMS, **models)
    fits = {
        "IPW": ipw,
        "IPW, calibrated": ipw.update(method="calibrated"),
        "mass imputation": imputed,
        "doubly robust": robust,
        "doubly robust, minimised bias": robust.update(minimize_bias=True),
    }
    if options.full:
        fits |= {
            "nearest neighbours": imputed.update(model=pn.NN(5), family="gaussian"),
            "predictive mean matching": imputed.update(model=pn.PMM(5)),
            "doubly robust, SCAD": robust.update(penalty="scad", minimize_bias=True),
            "raking": register.nonprob.calibrate(TARGET, on=TERMS, reference=survey),
            "MRP": register.nonprob.mrp(
                TARGET, **models | {"outcome": "private + size"}, varying=["region", "nace"]
            ),
        }
    return fits


try:
    fits = study(
        scan(options.register), pn.Survey(scan(options.survey), weights="weight", strata="size")
    )
    estimates, by_size = pl.collect_all([pn.compare(fits), fits["doubly robust"].mean(by="size")])
    if options.plot:
        pn.plot_comparison(fits).save(options.plot)
except pn.NonprobError as error:
    sys.exit(f"error: {error}")

shown = ["estimate", "se", "ci_lower", "ci_upper", "naive"]
with pl.Config(float_precision=4, tbl_rows=20, fmt_str_lengths=40, tbl_hide_dataframe_shape=True):
    print(estimates.select("fit", *shown))
    print(by_size.select("size", *shown, "n"))
