"""Smoking and birth weight, before and after the correction for endogeneity."""

import bunchreg as br

births = br.datasets.load("births")
controls = ["faminc", "motheduc", "parity", "male", "white"]

uncorrected = br.fit("bwt ~ cigs | controls", births)
corrected = br.fit("bwt ~ cigs | bunch(cigs, at=0) + controls", births)

print(
    br.etable({"Uncorrected": uncorrected, "Corrected": corrected}, drop=[*controls, "Intercept"])
)
