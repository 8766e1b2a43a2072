"""Laws of x. A design gives the scores S = -grad log p and H = S S' - grad S that Stein's identities use."""

from daskivm.designs.laws import Design, Gamma, Gaussian, StudentT
from daskivm.designs.score_matching import ScoreMatching

__all__ = ["Design", "Gamma", "Gaussian", "ScoreMatching", "StudentT"]
