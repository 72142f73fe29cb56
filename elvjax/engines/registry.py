"""Every engine, in the order in which `auto` tries them."""

from elvjax.engines.engine import Engine
from elvjax.engines.joint.engine import JointMonteCarlo
from elvjax.engines.local_vol_mc.engine import LocalVolMonteCarlo
from elvjax.engines.pde.engine import FiniteDifferences
from elvjax.engines.quadrature import Quadrature
from elvjax.engines.terminal_mc import TerminalMonteCarlo

ENGINES: tuple[type[Engine], ...] = (
    Quadrature,
    TerminalMonteCarlo,
    FiniteDifferences,
    LocalVolMonteCarlo,
    JointMonteCarlo,
)
