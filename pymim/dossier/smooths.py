"""Penalized smooths: against stan_gamm4, and where the effect is a curve."""

from dataclasses import replace
from functools import partial

from pymim import engine
from pymim.crosscheck.smooth_checks import ask_stan_gamm4, effect_checks
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds
from pymim.dossier.remedy_verdict import judge_remedy, remedy_table
from pymim.stages.effects import Effects
from pymim.studies.cases import Case
from pymim.studies.remedies import Remedy
from pymim.studies.replicating import analyse_case
from pymim.studies.wrong_models import curve_left_out
from pymim.support.randomness import Stream, generator

_LINEAR, _SMOOTH = "y ~ trt * x", "y ~ trt + s(x, by = trt)"


def _analysed(formula: str, case: Case, seed: int) -> Effects:
    return analyse_case(replace(case, formula=formula), M=200, seed=seed)


CURVED_EFFECT = Remedy(
    "A curved effect modifier",
    curve_left_out,
    partial(_analysed, _LINEAR),
    partial(_analysed, _SMOOTH),
)


def _against_stan(context: Context) -> Evidence:
    case = curve_left_out(generator(SEED, Stream.DATA))
    smooth, linear = (
        engine.run(engine.read_problem(formula, case.index[::2], "trt", seed=SEED, **case.options))
        for formula in (_SMOOTH, _LINEAR)
    )
    answer = ask_stan_gamm4(smooth.problem)
    passes = all(check.passed for check in effect_checks(linear, answer))
    control = holds("the linear model passes the same check", passes, False)
    return Evidence([*effect_checks(smooth, answer), control], "live")


def _study(context: Context) -> Evidence:
    return judge_remedy(remedy_table(CURVED_EFFECT, context.replicates(100), context))


VALIDATIONS = [
    Validation("r.smooth", "Penalized smooths against stan_gamm4", _against_stan, needs_r=True),
    Validation(
        "study.smooth",
        "A penalized smooth removes the bias of a curve left out",
        _study,
        uses_all_cores=True,
    ),
]
