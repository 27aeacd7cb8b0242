from jaxbandit import baselines
from tests.contract import FEATURES, HORIZON, Case, Contract, cases


def heavy_tailed(policy, **options):
    return lambda epsilon, sigma: policy(FEATURES, epsilon, sigma, HORIZON, **options)


def oful(epsilon, sigma):
    unit = sigma ** (1 / epsilon)
    return baselines.OFUL(FEATURES, noise_level=unit, parameter_bound=unit)


class TestLinearBaselines(Contract):
    case = cases(
        TOFU=Case(heavy_tailed(baselines.TOFU)),
        MENU=Case(heavy_tailed(baselines.MENU, block_length=7)),
        SupBTC=Case(heavy_tailed(baselines.SupBTC, radius_scale=0.03)),
        SupBMM=Case(heavy_tailed(baselines.SupBMM, block_length=4, radius_scale=0.1)),
        HeavyOFUL=Case(heavy_tailed(baselines.HeavyOFUL), scale_free=False),
        HvtUCB=Case(heavy_tailed(baselines.HvtUCB, radius_scale=1e-3), scale_free=False),
        MEDPEVariant=Case(lambda e, s: baselines.MEDPEVariant(FEATURES, e, s, radius_scale=0.05)),
        OFUL=Case(oful),
        Exp2=Case(lambda e, s: baselines.Exp2(FEATURES, HORIZON, loss_bound=s ** (1 / e))),
    )
