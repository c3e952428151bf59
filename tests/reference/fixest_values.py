"""Values from pyfixest for test_effects.py: python fixest_values.py > fixest_values.csv"""

import bunchreg as br

# Each case is a formula for bunchreg, one for pyfixest, the clusters and the weights.
PLAIN = "vhappy ~ tvhours + educ | fe(region) + fe(year)", "vhappy ~ tvhours + educ | region + year"
CROSSED = (
    "vhappy ~ tvhours + educ | fe(prestige:female) + fe(region:year) + fe(teens)",
    "vhappy ~ tvhours + educ | prestige^female + region^year + teens",
)
INSTRUMENTED = (
    "vhappy ~ tvhours | endog(tvhours) + educ + fe(prestige) + fe(year) | black",
    "vhappy ~ educ | prestige + year | tvhours ~ black",
)
CASES = {
    "robust": (*PLAIN, None, None),
    "nested": (*PLAIN, ["region"], None),
    "two-way": (*PLAIN, ["region", "prestige"], None),
    "both nested": (*PLAIN, ["region", "year"], "w"),
    "singletons": (*CROSSED, None, "w"),
    "crossed and nested": (*CROSSED, ["prestige"], "w"),
    "no effects": ("vhappy ~ tvhours + educ",) * 2 + (["prestige", "region"], None),
    "2sls": (*INSTRUMENTED, None, "w"),
    "2sls, two-way": (*INSTRUMENTED, ["prestige", "region"], None),
}


def data():
    columns = [
        "vhappy",
        "tvhours",
        "educ",
        "prestige",
        "female",
        "black",
        "region",
        "year",
        "teens",
    ]
    frame = br.datasets.load("television")[columns].dropna().iloc[::4]
    return frame.assign(w=1 + frame.educ / 7, region=frame.region.astype(str))


if __name__ == "__main__":
    import pyfixest

    print("case;estimate;std_error;p_value;nobs")
    for name, (_, formula, clusters, weights) in CASES.items():
        vcov = {"CRV1": "+".join(clusters)} if clusters else "hetero"
        fit = pyfixest.feols(
            formula,
            data(),
            vcov=vcov,
            weights=weights,
            demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
        )
        numbers = (f"{part['tvhours']:.12g}" for part in (fit.coef(), fit.se(), fit.pvalue()))
        print(name, *numbers, fit._N, sep=";")
