"""The fast solvers, in the order in which they are tried. A new closed form is registered in `MATCHERS`."""

from collections.abc import Callable

from scamodel.responses.accelerated import Accelerated
from scamodel.responses.ball import Ball
from scamodel.responses.covariance import Covariances
from scamodel.responses.form import Form
from scamodel.responses.interior import InteriorPoint
from scamodel.responses.separable import Separable
from scamodel.responses.shaped import Shaped
from scamodel.responses.template import Responder
from scamodel.responses.utility import Utility

# Each returns a responder for the forms that it recognises, and otherwise None.
MATCHERS: list[Callable[[Form], Responder | None]] = [
    Covariances.match,
    Shaped.match,
    Separable.match,
    Ball.match,
    InteriorPoint.match,
    lambda form: Accelerated.match(form, fast_responders),
    lambda form: Utility.match(form, fast_responders),
]


def fast_responders(form: Form) -> list[Responder]:
    """All that recognise the form. CVXPY takes the rows that none of them is sure of."""
    return [responder for match in MATCHERS if (responder := match(form)) is not None]
