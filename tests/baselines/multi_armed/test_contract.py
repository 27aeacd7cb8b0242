from jaxbandit import baselines
from tests.contract import HORIZON, NUM_ARMS, Case, Contract, cases


def knows_no_moment(policy, *arguments, **options):
    return Case(lambda epsilon, sigma: policy(NUM_ARMS, *arguments, **options), scale_free=False)


def knows_the_moment(policy, *arguments, **options):
    return Case(lambda epsilon, sigma: policy(NUM_ARMS, epsilon, sigma, *arguments, **options))


class TestMultiArmedBaselines(Contract):
    case = cases(
        Uniform=knows_no_moment(baselines.Uniform)._replace(scale_free=True),
        UCB1=knows_no_moment(baselines.UCB1),
        Exp3=knows_no_moment(baselines.Exp3),
        TsallisINF=knows_no_moment(baselines.TsallisINF),
        HTINF=knows_the_moment(baselines.HTINF),
        OptHTINF=knows_no_moment(baselines.OptHTINF),
        AdaTINF=knows_no_moment(baselines.AdaTINF, HORIZON),
        UniINF=knows_no_moment(baselines.UniINF, HORIZON),
        OMDLBHT=knows_the_moment(baselines.OMDLBHT, HORIZON, learning_rate_scale=1000),
        # Narrow enough to drop arms and switch within the horizon.
        SAOHT=knows_the_moment(
            baselines.SAOHT, HORIZON, radius_scale=3e-4, learning_rate_scale=1000
        ),
        RobustUCB=knows_the_moment(baselines.RobustUCB),
        MedianOfMeans=knows_the_moment(
            baselines.RobustUCB, estimator="median_of_means", horizon=HORIZON
        ),
        Catoni=Case(
            lambda epsilon, sigma: baselines.RobustUCB(
                NUM_ARMS, 2, sigma ** (2 / epsilon), estimator="catoni", horizon=HORIZON
            )
        ),
        RobustMOSS=knows_the_moment(baselines.RobustMOSS, HORIZON),
        AdaRUCB=knows_no_moment(baselines.AdaRUCB, horizon=HORIZON)._replace(scale_free=True),
        APE2=Case(
            lambda epsilon, sigma: baselines.APE2(
                NUM_ARMS, epsilon, HORIZON, loss_scale=sigma ** (1 / epsilon)
            )
        ),
    )
