"""The cones that are not boxes. A constraint's slack lies in a cone K, and its multiplier in the dual K*.

Each kind of cone is a subclass of `ConeGroup`. Other code asks the group, and never tests for its class.
"""

from cvxvi.kkt.cones.base import ConeGroup
from cvxvi.kkt.cones.exponential import Exponential
from cvxvi.kkt.cones.power import Power
from cvxvi.kkt.cones.second_order import SecondOrder
from cvxvi.kkt.cones.semidefinite import Semidefinite

__all__ = ["ConeGroup", "Exponential", "Power", "SecondOrder", "Semidefinite"]
