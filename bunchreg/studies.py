"""Where release 0.2.0 had `monte_carlo`."""

from bunchreg.api.studies import monte_carlo as monte_carlo
