"""The algorithms that the paper compares with, and the references that everyone plots."""

from jaxbandit.baselines.contextual.hvt_ucb import ContextualHvtUCB
from jaxbandit.baselines.contextual.lin_ts import LinTS
from jaxbandit.baselines.contextual.lin_ucb import LinUCB
from jaxbandit.baselines.contextual.square_cb import SquareCB
from jaxbandit.baselines.linear.exp2 import Exp2
from jaxbandit.baselines.linear.heavy_oful import HeavyOFUL
from jaxbandit.baselines.linear.hvt_ucb import HvtUCB
from jaxbandit.baselines.linear.med_pe import MEDPEVariant
from jaxbandit.baselines.linear.oful import OFUL
from jaxbandit.baselines.linear.sup_btc_bmm import SupBMM, SupBTC
from jaxbandit.baselines.linear.thompson import LinearThompson
from jaxbandit.baselines.linear.tofu_menu import MENU, TOFU
from jaxbandit.baselines.multi_armed.adar_ucb import AdaRUCB
from jaxbandit.baselines.multi_armed.ape2 import APE2
from jaxbandit.baselines.multi_armed.epsilon_greedy import EpsilonGreedy
from jaxbandit.baselines.multi_armed.exp3 import Exp3
from jaxbandit.baselines.multi_armed.htinf import HTINF, AdaTINF, OptHTINF
from jaxbandit.baselines.multi_armed.kl_ucb import KLUCB
from jaxbandit.baselines.multi_armed.omd_sao import OMDLBHT, SAOHT
from jaxbandit.baselines.multi_armed.robust_moss import RobustMOSS
from jaxbandit.baselines.multi_armed.robust_ucb import RobustUCB
from jaxbandit.baselines.multi_armed.thompson import BetaThompson, GaussianThompson
from jaxbandit.baselines.multi_armed.tsallis_inf import TsallisINF
from jaxbandit.baselines.multi_armed.ucb1 import UCB1
from jaxbandit.baselines.multi_armed.uniform import Uniform
from jaxbandit.baselines.multi_armed.uniinf import UniINF

uniINF = UniINF  # the paper's spelling

__all__ = [
    "APE2",
    "HTINF",
    "KLUCB",
    "MENU",
    "OFUL",
    "OMDLBHT",
    "SAOHT",
    "TOFU",
    "UCB1",
    "AdaRUCB",
    "AdaTINF",
    "BetaThompson",
    "ContextualHvtUCB",
    "EpsilonGreedy",
    "Exp2",
    "Exp3",
    "GaussianThompson",
    "HeavyOFUL",
    "HvtUCB",
    "LinTS",
    "LinUCB",
    "LinearThompson",
    "MEDPEVariant",
    "OptHTINF",
    "RobustMOSS",
    "RobustUCB",
    "SquareCB",
    "SupBMM",
    "SupBTC",
    "TsallisINF",
    "UniINF",
    "Uniform",
    "uniINF",
]
