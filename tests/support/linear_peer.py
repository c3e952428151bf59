"""Least squares and 2SLS as linearmodels computes them."""

from linearmodels.iv import IV2SLS

LOOKS = "looks like a function of"


def by_linearmodels(data, y, x, controls, instruments):
    scaled = (data[controls] - data[controls].mean()) / data[controls].std()
    exogenous, centred = scaled.assign(constant=1.0), data[[x]] - data[x].mean()
    if not instruments:
        return IV2SLS(data[y], exogenous.join(centred), None, None).fit().params[x]
    return IV2SLS(data[y], exogenous, centred, data[instruments]).fit().params[x]
