"""Measures how often `pymim compare` catches each negative control, and fails a correct build."""

from collections import Counter

import click

from pymim.api import engine
from pymim.api.compare import default_problem
from pymim.api.judging import judge, live_answer
from pymim.evidence.dossier.controls import FAULTS
from pymim.support.workers import run_tasks


def one_data_set(task: tuple[int, int]) -> Counter[str]:
    """R runs once. Each correct run of Python has a seed of its own."""
    seed, runs = task
    python = engine.run(default_problem(seed))
    answer, counts = live_answer(python), Counter[str]()
    design = {name: python.settings[name] for name in ("synthesis", "synthesis_size")}
    for run in range(runs):
        other = engine.run(default_problem(seed, seed=1000 * seed + run, **design))
        if failures := judge(other, answer, "live").failures:
            counts["false alarms"] += 1
            click.echo(f"False alarm on data set {seed}: {'; '.join(failures)}", err=True)
    for name, fault in FAULTS.items():
        with fault.active():
            faulty = judge(engine.run(default_problem(seed, **design)), answer, "live")
        counts[name] += fault.caught_by in faulty.failures
    return counts


@click.command()
@click.option("--seeds", default=20, help="Data sets, each with one live run of R.")
@click.option("--runs", default=25, help="Correct runs of Python on each.")
@click.option("--jobs", type=int)
def main(seeds: int, runs: int, jobs: int | None) -> None:
    tasks = [(seed, runs) for seed in range(1, seeds + 1)]
    counts = sum(run_tasks(one_data_set, tasks, jobs), Counter[str]())
    for name, fault in FAULTS.items():
        click.echo(f"{fault.description}: '{fault.caught_by}' fails in {counts[name]} of {seeds}")
    click.echo(f"A correct build fails in {counts['false alarms']} of {seeds * runs} runs")


if __name__ == "__main__":
    main()
