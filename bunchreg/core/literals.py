"""The words that each option takes. Editors complete them, and `options.word` checks them."""

from typing import Literal, TypeAlias

Method: TypeAlias = Literal[
    "ols",
    "probit",
    "correction",
    "exogeneity",
    "bounds",
    "ame",
    "selection",
    "heckman",
    "sign",
    "biprobit",
    "2sls",
]

Vcov: TypeAlias = Literal["analytic", "bootstrap", "jackknife", "none"]
Scheme: TypeAlias = Literal["pairs", "exponential", "score"]
WeightType: TypeAlias = Literal["sampling", "frequency"]

Expectation: TypeAlias = Literal[
    "tobit",
    "logistic",
    "skewed",
    "uniform",
    "exponential",
    "tail_symmetry",
    "symmetry",
    "location_scale",
    "ranks",
]
Shape: TypeAlias = Literal[
    "normal", "heteroskedastic", "logistic", "triangular", "uniform", "mixture", "skewed"
]
OutcomeModel: TypeAlias = Literal["linear", "partially_linear", "nonparametric", "probit"]
MirrorTies: TypeAlias = Literal["inclusive", "exact"]
FirstStageEffects: TypeAlias = Literal["fixed", "random"]
DensityShape: TypeAlias = Literal["bounded_density", "concave", "convex", "regular", "log_concave"]

Variant: TypeAlias = Literal["local", "linear", "dummy"]
Kernel: TypeAlias = Literal["epanechnikov", "triangular", "biweight", "uniform", "rectangular"]

Deconvolution: TypeAlias = Literal["one_sided", "kernel", "published", "normal"]
Noise: TypeAlias = Literal["normal", "empirical"]
BandwidthRule: TypeAlias = Literal["rule", "mise"]
CellWeights: TypeAlias = Literal["boundary", "bunched"]

RankTies: TypeAlias = Literal["inclusive", "midrank"]
QuantileMethod: TypeAlias = Literal["quantile", "distribution"]
Population: TypeAlias = Literal["selected", "all"]
Support: TypeAlias = Literal["V", "propensity"]

IndexModel: TypeAlias = Literal["probit", "tobit", "ols", "mrc"]
SignStatistic: TypeAlias = Literal["instrument", "published"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]

CurveNull: TypeAlias = Literal["zero", "constant"]
Beneath: TypeAlias = Literal["se", "ci", "z", "p"]
RealData: TypeAlias = Literal["births", "television", "fertility", "wages", "wages_cps"]
Simulation: TypeAlias = Literal["television", "births", "ame", "selection", "sign"]
