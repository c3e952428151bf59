"""Why the data may not tell the shape of the selection term."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """Why the data cannot tell the shape of S, and what the default method then does."""

    code: str
    cause: str
    consequence: str = ""
    suggests_normal: bool = False


NO_JUMP = Problem(
    "no-clear-jump",
    "There is no evidence of a jump at {point}{where}, so the sign of the selection slope is "
    "noise. Read the interval, and not the estimate.",
)
HIDDEN = Problem(
    "hidden-shape",
    "The outcome's noise hides the shape of the selection term{where}.",
    " The estimate then uses the smallest correction that the method allows, which may be too "
    "small. Compare br.correct.",
)
TOO_WIDE = Problem(
    "wide-at-point",
    "The outcome varies far more at {point} than a one-sided selection term explains{where}, so "
    "its noise may differ there.",
    " The estimate then uses the smallest correction that the method allows. Try the outcome in "
    "logs if it is positive, or compare br.correct.",
)
TOO_NARROW = Problem(
    "narrow-at-point",
    "The outcome varies less at {point} than its jump implies{where}, so its noise may shrink "
    "beyond the bunching point.",
    " The selection slope is then that of a normal latent treatment. Try the outcome in logs if "
    "it is positive, or compare br.correct.",
    suggests_normal=True,
)
