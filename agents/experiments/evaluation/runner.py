"""An evaluation from start to end: list the episodes, play those not yet played, and write the results."""

import contextlib
import hashlib
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from tqdm import tqdm

import flatgym
from flatgym.agents.experiments.cluster import Failure, local_code, spread
from flatgym.agents.experiments.evaluation.cases import Case, choose_replays
from flatgym.agents.experiments.evaluation.episode import Job, Played, Worker
from flatgym.agents.experiments.evaluation.exports import as_csv, as_json, versions
from flatgym.agents.experiments.evaluation.folder import ROWS, Folder, open_folder
from flatgym.agents.experiments.evaluation.policy_specs import Spec
from flatgym.agents.experiments.evaluation.results import EpisodeResult, Results
from flatgym.agents.experiments.evaluation.settings import Evaluation
from flatgym.agents.experiments.interrupts import raising_interrupt
from flatgym.core.errors import FlatgymError, require, say_once
from flatgym.core.storage import write_atomically
from flatgym.engines.metrics import CAUSES

_NOT_IN_PLAY = {"rendering", "report", "training", "weights"}  # a shipped model has its own fingerprint


def run_evaluation(settings: Evaluation, specs: Sequence[Spec], cases: list[Case]) -> tuple[Results, list[Path]]:
    """The results, and the files that were written."""
    replays = choose_replays(cases, settings.replay)
    jobs = _jobs(specs, cases, replays, settings)
    if settings.gif:  # a bad path should show before the work, not after
        settings.gif.parent.mkdir(parents=True, exist_ok=True)
        require(not settings.gif.is_dir(), "--gif", str(settings.gif), "a file, and no folder")
    with open_folder(settings.out) if settings.out else contextlib.nullcontext() as folder:
        played = _play(jobs, specs, settings, folder)
        results = Results(_episodes(jobs, specs, played), settings.reference_policy)
        written = _publish(results, jobs, played, settings, folder) if folder else []
    if settings.gif and (gif := next(played[job.key].gif for job in jobs if job.is_animated)):
        write_atomically(settings.gif, gif)
        written.append(settings.gif)
    return results, written


def _jobs(specs: Sequence[Spec], cases: list[Case], replays: list[Case], settings: Evaluation) -> list[Job]:
    """Policy by policy, so that workers do not wait for each other to generate the same map."""
    common = _code_fingerprint(), settings.engine, settings.scoring
    known: dict[int, str] = {}
    instances = [case.fingerprint(known) for case in cases]
    return [
        Job(
            key=_hash(common, policy, instance, case.test, case.level),
            spec=index,
            case=case,
            is_recorded=bool(settings.out) and case in replays,
            is_animated=bool(settings.gif) and index == 0 and case == replays[0],
        )
        for index, policy in enumerate(spec.fingerprint() for spec in specs)
        for case, instance in zip(cases, instances, strict=True)
    ]


def _publish(
    results: Results, jobs: list[Job], played: dict[str, Played], settings: Evaluation, folder: Folder
) -> list[Path]:
    from flatgym.agents.experiments.evaluation.report.page import as_html  # matplotlib is slow to import

    replays: dict[str, dict[str, dict]] = {}
    for job, episode in zip(jobs, results.episodes, strict=True):
        if job.is_recorded and (recording := played[job.key].recording):
            replays.setdefault(episode.instance, {})[episode.policy] = recording
    files = {
        ROWS: as_csv(results),
        "results.json": as_json(results, asdict(settings)),
        "report.html": as_html(results, settings.subject, replays),
    }
    folder.publish(_hash(results, list(replays)), files)
    return [folder.path / name for name in files]


def _play(jobs: list[Job], specs: Sequence[Spec], settings: Evaluation, folder: Folder | None) -> dict[str, Played]:
    played = {
        job.key: kept
        for job in jobs
        if folder and (kept := folder.finished.get(job.key))
        if (kept.recording or not job.is_recorded) and not job.is_animated
    }
    if played:
        say_once(f"resuming: {len(played)} of {len(jobs)} episodes are already in {settings.out}")
    waiting = [job for job in jobs if job.key not in played]
    if not waiting:
        return played
    finishing = spread(
        Worker(specs, settings.engine, settings.scoring),
        (job._replace(case=job.case.portable()) if settings.ray else job for job in waiting),
        settings.workers,
        settings.ray,
        modules=local_code() if any(spec.modules for spec in specs) else (),
    )
    bar = tqdm(total=len(jobs), initial=len(played), unit="episode", leave=False, disable=None)
    traced = set()
    try:
        with raising_interrupt(), contextlib.closing(finishing), bar:
            for job, result in finishing:
                played[job.key] = result = _as_played(job, result)
                if result.failure and job.spec not in traced:
                    traced.add(job.spec)
                    details = result.failure.trace or result.failure.message
                    bar.write(f"{specs[job.spec].label} failed on {job.case.name}: {details}", sys.stderr)
                if folder and not result.failure:
                    folder.keep(job.key, result)
                bar.update()
    except KeyboardInterrupt:
        hint = "the same command resumes" if folder else "with --out they would have been kept"
        raise KeyboardInterrupt(f"{len(played)} of {len(jobs)} episodes were finished; {hint}") from None
    return played


def _as_played(job: Job, result: Played | Failure) -> Played:
    if isinstance(result, Failure):
        if result.is_bad_input:  # of the scenario, which is no policy's fault
            raise FlatgymError(result.message)
        return Played(getattr(job.case.scenario, "trains", 0), failure=result)
    for warning in result.warnings:
        say_once(f"{job.case.name}: {warning}")
    return result


def _episodes(jobs: list[Job], specs: Sequence[Spec], played: dict[str, Played]) -> list[EpisodeResult]:
    # A worker that died could not describe its instance, but another may have.
    described = {job.case.name: played[job.key] for job in jobs if played[job.key].scoring}
    rows = []
    for key, spec, case, *_ in jobs:
        own, instance = played[key], described.get(case.name, played[key])
        rows.append(
            EpisodeResult(
                policy=specs[spec].label,
                instance=case.name,
                test=case.test,
                level=case.level,
                trains=instance.trains,
                **own.outcome._asdict(),
                note=own.note,
                error=own.failure.message if own.failure else "",
                scoring=instance.scoring,
                score_alone=instance.score_alone,
                **{f"loss_{cause}": own.losses.get(cause, 0.0) for cause in CAUSES},
            )
        )
    return rows


def _code_fingerprint() -> str:
    """Of flatgym's own code, which can change in a checkout while the version stays."""
    digest = hashlib.sha256(repr(versions()).encode())
    for root in dict.fromkeys((Path(flatgym.__file__).parent, Path(__file__).parents[2])):
        for path in sorted(root.rglob("*")):
            if path.suffix in (".py", ".json") and _NOT_IN_PLAY.isdisjoint(path.relative_to(root).parts):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
