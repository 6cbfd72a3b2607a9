"""Reads and checks the inputs of an analysis of several studies, and gives a `Problem`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt, refuse_unsupported
from pymim.models.first_stage import FirstStage, resolved_settings
from pymim.options import INDIRECT_OPTIONS, TABLES, Inputs
from pymim.populations.arms import find_level, matching_level
from pymim.populations.overlap import coding_notices, measure_overlap
from pymim.populations.target import Target, read_target
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.published.network.arms import NetworkOutcomes, StudyArm, by_study
from pymim.published.network.design import NetworkDesign
from pymim.published.network.model import Network, NetworkFirstStage
from pymim.published.network.reading import NetworkFile, open_network
from pymim.published.network.structure import check_connected, check_identified, modifier_groups
from pymim.published.population.target import check_shapes
from pymim.reading.expressions.values import Factor
from pymim.reading.table import Table
from pymim.specification import PRIOR_OPTIONS, Specification

AddTarget = Callable[[FirstStage, Inputs], Problem]
OUR_TRIAL, PUBLISHED_STUDY = "our trial", "published"
_WHAT = "An analysis of several studies"
_UNSUPPORTED = (
    "variance", "cluster", "strata", "sampler", "prior_scaling", *PRIOR_OPTIONS, "by", "subgroups",
    "target_arm", "alternative", "unmeasured", "measurement_error", "target_measurement_error",
    "unanchored", "margin", "multiplicity", "shift", "comparator_estimate", "comparator_ratio",
    "ties", "comparator_extrapolation",
)  # fmt: skip


def check_network_options(inputs: Inputs, spec: Specification) -> None:
    if spec.method not in ("mim", "bayes"):
        raise InputError(
            f"{_WHAT} needs {opt.method('mim')} or bayes. For another method in our own trials "
            f"alone, replace {opt.study_id} by a term such as factor(STUDY) in the formula."
        )
    # A record has the settings that were in force.
    is_usual = {"variance": spec.variance == "model", "prior_scaling": spec.prior_scaling == "qr"}
    conflicts = {str(opt[x]): spec.is_set(x) and not is_usual.get(x) for x in _UNSUPPORTED}
    conflicts |= {
        opt.engine("r"): spec.engine == "r",
        opt.missing("impute"): spec.missing == "impute",
        "imputed outcomes": spec.imputes_outcomes,
        opt.arm_models(spec.arm_models): spec.arm_models not in ("auto", "shared"),
    }
    refuse_unsupported(_WHAT, conflicts, "Remove that option")
    if inputs.network is not None:
        others = (x for x in INDIRECT_OPTIONS if x != "comparator_data")
        given = {
            str(opt[x]): getattr(inputs, x) is not None if x in TABLES else spec.is_set(x)
            for x in others
        }
        refuse_unsupported(opt.network, given, "Give every published arm a row in the network")


def _own_arms(trial: Trial) -> Iterator[StudyArm]:
    studies = trial.studies or Factor(np.zeros(len(trial.table), int), (OUR_TRIAL,))
    for code, study in enumerate(studies.levels):
        for treatment, members in zip(trial.arms, trial.members, strict=True):
            if len(rows := np.flatnonzero(members & (studies.codes[trial.fitted] == code))):
                yield StudyArm(study, treatment, trial.outcomes[0].y[rows], rows)


@dataclass
class _Published:
    arms: list[StudyArm] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    file: NetworkFile | None = None
    target: Target | None = None  # if the options have already given it
    compared: str | None = None


def _from_network(
    inputs: Inputs,
    trial: Trial,
    spec: Specification,
    outcomes: NetworkOutcomes,
    notices: list[Notice],
) -> _Published:
    file = open_network(inputs.network, trial, spec)
    results, tables = outcomes.published_results(
        file.statistics(trial, notices), inputs, trial, spec, notices
    )
    found = _Published(tables={"network": file.grid.table} | tables, file=file)
    notices += file.grid.table.notices
    whole = replace(spec, target_subset=None, target_weights=None, target_uncertainty=False)
    for name, own in results.items():
        population = None
        if trial.covariates:
            population, tables = file.population([name], inputs.target_correlation, trial, whole)
            found.tables |= tables
            overlap = measure_overlap(trial, population)
            far = [
                replace(x, message=f"In the study {name[0]!r}, taken as a target: {x.message}")
                for x in (overlap.notices if overlap else ())
            ]
            notices += (x for x in (*population.notices, *far) if x.code != "unit-exposure")
        found.arms.append(StudyArm(*name, own, population=population))
    return found


def _from_comparison(
    problem: Problem, outcomes: NetworkOutcomes, notices: list[Notice]
) -> _Published:
    """One published study, which was given as for an anchored comparison."""
    trial, spec, arms = problem.trial, problem.spec, problem.comparison and problem.comparison.arms
    if not arms:
        return _Published(tables=problem.tables, target=problem.target)
    label, read = arms.rows[0].arm, arms.as_read()
    names = [
        (PUBLISHED_STUDY, matching_level(label, trial.arms) or label),
        (PUBLISHED_STUDY, trial.arms[0]),
    ]
    results = read.get("patients")
    if results is None:
        statistics = dict(zip(names, read["statistics"], strict=True))
        results = outcomes.published_results(statistics, problem.inputs, trial, spec, notices)[
            0
        ].values()
    found = [
        StudyArm(*name, own, population=problem.target)
        for name, own in zip(names, results, strict=True)
    ]
    return _Published(found, problem.tables, target=problem.target, compared=names[0][1])


def _target_study(
    spec: Specification, arms: Sequence[StudyArm], has_target: bool, outcomes: NetworkOutcomes
) -> str | None:
    """None if each of our patients stays in their own study."""
    studies, published = tuple(by_study(arms)), {arm.study for arm in arms if arm.rows is None}
    if spec.target_study is not None:
        return find_level(spec.target_study, studies, "the studies", "target_study")
    if len(published or studies) == 1:
        return min(published or studies)
    if published or has_target or outcomes.has_baselines:
        what = "baseline does the target have" if has_target else "population is the target"
        raise InputError(
            f"Which study's {what}: {listing(studies, 20)}? Name it with {opt.target_study}."
        )
    return None


def _target(published: _Published, inputs: Inputs, trial: Trial, spec: Specification) -> Target:
    """The population of the target study."""
    names = [(x.study, x.treatment) for x in published.arms if x.study == spec.target_study]
    if names and published.file and trial.covariates:
        return published.file.population(names, inputs.target_correlation, trial, spec)[0]
    among = None
    if trial.studies and spec.target_study and not names:
        among = trial.studies.recoded([spec.target_study]).codes == 0
    target = read_target(None, trial, spec, among)
    return replace(target, has_offset=False) if names else target


def _with_treatments(trial: Trial, arms: Sequence[StudyArm]) -> Trial:
    treatments = tuple(dict.fromkeys([*trial.arms, *(arm.treatment for arm in arms)]))
    if len(treatments) > limits.ARMS:
        raise InputError(
            f"The network has {len(treatments)} treatments, past the limit of {limits.ARMS}. Leave "
            "some out, or merge doses."
        )
    return replace(
        trial, arms=treatments, arm_values=Factor(np.arange(len(treatments)), treatments)
    )


def _check_trial(trial: Trial, spec: Specification, arms: Sequence[StudyArm]) -> None:
    formula, ours = trial.formula, tuple({x.study for x in arms if x.rows is not None})
    conflicts = {
        "several outcomes": trial.outcomes[1:],
        "s()": formula.smooths,
        "a formula without an intercept": not formula.intercept,
        f"{spec.study_id!r} in the formula, since each study has its own intercept": spec.study_id
        and spec.study_id.casefold() in map(str.casefold, formula.term_columns),
    }
    refuse_unsupported(_WHAT, conflicts, "Remove that from the formula")
    if twice := next(
        (x.study for x in arms if x.rows is None and matching_level(x.study, ours)), None
    ):
        raise InputError(
            f"The study {twice!r} is in the network, and also has patient rows, so it would count "
            "twice. Remove it from the network."
        )


def _single_arm_notices(studies: dict[str, list[StudyArm]], target: str | None) -> Iterator[Notice]:
    if alone := [name for name, arms in studies.items() if not arms[1:] and name != target]:
        yield Notice(
            "single-arm-study",
            f"A study with one arm compares no treatments, and so says nothing of their effects: "
            f"{listing(alone)}. Check that all of a study's arms have the same label for it.",
        )


def _once_each(notices: Sequence[Notice]) -> Iterator[Notice]:
    """Fifty studies may give one warning fifty times."""
    seen: dict[str, list[Notice]] = {}
    for notice in dict.fromkeys(notices):
        seen.setdefault(notice.code, []).append(notice)
    for alike in seen.values():
        yield from alike[:2]
        for third in alike[2:3]:
            more = f" There are {len(alike) - 3} more warnings of this kind." if alike[3:] else ""
            yield replace(third, message=third.message + more)


def network_problem(
    inputs: Inputs, trial: Trial, given: Specification, add_target: AddTarget
) -> Problem:
    """`add_target` reads a target, and any one published study, as for a single trial."""
    outcomes = trial.endpoint.in_network()
    spec = replace(resolved_settings(trial, given), arm_models="shared")
    # Codes of arms are always a factor here.
    trial = replace(trial, notices=tuple(x for x in trial.notices if x.code != "numeric-arms"))
    trial.endpoint.check_options(trial, spec)
    _check_trial(trial, spec, ())
    notices, published = list(trial.notices), _Published()
    has_target = inputs.target is not None or inputs.target_summary is not None
    if inputs.network is not None:
        published = _from_network(inputs, trial, spec, outcomes, notices)
    if has_target or inputs.network is None:
        alone = inputs if inputs.network is None else replace(inputs, comparator_data=None)
        problem = add_target(FirstStage(replace(spec, horizon=None), trial, (), given), alone)
        if inputs.network is None:
            published = _from_comparison(problem, outcomes, notices)
        elif problem.comparison:
            raise InputError(
                f"With {opt.network}, {opt.target_summary} may have only covariates. Move its "
                "results to the network."
            )
        notices += (x for x in problem.notices if x.code not in ("beyond-follow-up", "few-at-risk"))
        published.tables = problem.tables | published.tables
        published.target = problem.target if has_target else None
    arms = [*_own_arms(trial), *published.arms]
    _check_trial(trial, spec, arms)
    spec = replace(spec, target_study=_target_study(spec, arms, has_target, outcomes))
    target = published.target or _target(published, inputs, trial, spec)
    overlap = measure_overlap(trial, target)
    if published.target is None:  # a published study's warnings came with its arms
        notices += [
            *(target.notices if target.trial_rows is not None else ()),
            *coding_notices(trial, target),
        ]
        notices += (x for x in target.notices if x.code == "unit-exposure")
    spec = outcomes.with_horizon(spec, arms, notices)
    studies, tables = by_study(arms), trial.tables | published.tables
    families = {name: outcomes.family(trial, spec, own) for name, own in studies.items()}
    shared = given.shared_modifiers
    if published.compared and published.compared not in trial.arms and not shared:
        # It is seen only in the target, where its interactions make no difference.
        shared = (trial.arms[0], published.compared)
    trial = _with_treatments(trial, arms)
    trial = outcomes.prepared(trial, spec, families[spec.target_study or arms[0].study])
    check_connected(arms, trial.arms)
    notices += _single_arm_notices(studies, spec.target_study)
    design = NetworkDesign.of(trial, modifier_groups(shared, trial.arms), studies)
    check_identified(arms, design.groups, design.columns, design.covariates, design.crossed)
    if given.shared_modifiers and not design.modifiers:
        message = f"{opt.shared_modifiers} has no effect, since no term crosses the treatment."
        notices.append(Notice("unused-option", message))
    for population in filter(None, (target, *(arm.population for arm in arms))):
        check_shapes(population, design.encoding, trial)
    network = Network(
        trial=trial, arms=arms, design=design, outcomes=outcomes, families=[*families.values()],
        compared=published.compared, file=published.file,
    )  # fmt: skip
    first_stage = NetworkFirstStage(spec, trial, (), given, network=network)
    return Problem(first_stage, target, overlap, None, inputs, tables, tuple(_once_each(notices)))
