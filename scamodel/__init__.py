from scamodel.errors import Error, InfeasibleError, ModelError, SolveError
from scamodel.language.atoms import inv, quad_form
from scamodel.language.tags import concave, convex, linearize, surrogate
