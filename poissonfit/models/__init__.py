"""The lmfit Models that poissonfit adds. They work with lmfit's own fits too."""

from poissonfit.models.alpha_edge import AlphaEdgeModel
from poissonfit.models.lines import LineComplexModel, MnKalphaModel
from poissonfit.models.peaks import CrystalBallModel, DetectorPeakModel
from poissonfit.models.template import TemplateModel

__all__ = [
    "AlphaEdgeModel",
    "CrystalBallModel",
    "DetectorPeakModel",
    "LineComplexModel",
    "MnKalphaModel",
    "TemplateModel",
]
