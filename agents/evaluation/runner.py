"""An evaluation from start to end: list the episodes, play those not yet played, and write the results."""

import contextlib
import hashlib
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path

from tqdm import tqdm

import flatgym
from flatgym.agents.cluster import Failure, spread
from flatgym.agents.evaluation.cases import Case, choose_cases, choose_replays
from flatgym.agents.evaluation.entrants import Entrant, local_code, read_entrant
from flatgym.agents.evaluation.episode import Job, Played, play_job
from flatgym.agents.evaluation.exports import as_csv, as_json, versions
from flatgym.agents.evaluation.folder import Folder, open_folder
from flatgym.agents.evaluation.results import Episode, Results
from flatgym.agents.evaluation.settings import Evaluation
from flatgym.agents.evaluation.tables import print_results
from flatgym.errors import FlatgymError, say_once
from flatgym.storage import write_atomically

_NOT_IN_PLAY = {"rendering", "report", "training"}  # packages whose code cannot change a result


def evaluate(settings: Evaluation) -> Results:
    cases = choose_cases(settings)
    replays = choose_replays(cases, settings.replay)
    entrants = [read_entrant(label) for label in settings.policies]
    jobs = _jobs(entrants, cases, replays, settings)
    if settings.gif:
        settings.gif.parent.mkdir(parents=True, exist_ok=True)  # a bad path should show before the work, not after
    with open_folder(settings.out) if settings.out else contextlib.nullcontext() as folder:
        played = _play(jobs, entrants, settings, folder)
        results = Results(_episodes(jobs, entrants, played), settings.reference_policy)
        written = _publish(results, jobs, played, settings, folder) if folder else []
    if settings.gif and (gif := next(played[job.key].gif for job in jobs if job.is_animated)):
        write_atomically(settings.gif, gif)
        written.append(settings.gif)
    print_results(results)
    if written:
        print("\nWrote", ", ".join(map(str, written)))
    return results


def _jobs(entrants: list[Entrant], cases: list[Case], replays: list[Case], settings: Evaluation) -> list[Job]:
    """Policy by policy, so that workers do not wait for each other to generate the same map."""
    common, instances = _code_fingerprint() + settings.engine, [case.fingerprint() for case in cases]
    return [
        Job(
            key=_hash(common, policy, instance, case.test, case.level),
            entrant=index,
            case=case,
            is_recorded=bool(settings.out) and case in replays,
            is_animated=bool(settings.gif) and index == 0 and case == replays[0],
        )
        for index, policy in enumerate(entrant.fingerprint() for entrant in entrants)
        for case, instance in zip(cases, instances, strict=True)
    ]


def _publish(
    results: Results, jobs: list[Job], played: dict[str, Played], settings: Evaluation, folder: Folder
) -> list[Path]:
    from flatgym.agents.evaluation.report.page import as_html  # matplotlib is slow to import

    replays: dict[str, dict[str, dict]] = {}
    for job, episode in zip(jobs, results.episodes, strict=True):
        if job.is_recorded and (recording := played[job.key].recording):
            replays.setdefault(episode.instance, {})[episode.policy] = recording
    files = {
        "results.csv": as_csv(results),
        "results.json": as_json(results, asdict(settings)),
        "report.html": as_html(results, settings.subject, replays),
    }
    folder.publish(_hash(results, list(replays)), files)
    return [folder.path / name for name in files]


def _play(jobs: list[Job], entrants: list[Entrant], settings: Evaluation, folder: Folder | None) -> dict[str, Played]:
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
        partial(play_job, entrants, settings.engine),
        (job._replace(case=job.case.portable()) if settings.ray else job for job in waiting),
        settings.workers,
        settings.ray,
        modules=local_code() if any(entrant.is_imported for entrant in entrants) else (),
    )
    bar = tqdm(total=len(jobs), initial=len(played), unit="episode", leave=False, disable=None)
    traced = set()
    try:
        with contextlib.closing(finishing), bar:
            for job, result in finishing:
                played[job.key] = result = _as_played(job, result)
                if result.failure and job.entrant not in traced:
                    traced.add(job.entrant)
                    details = result.failure.trace or result.failure.message
                    bar.write(f"{entrants[job.entrant].label} failed on {job.case.name}: {details}", sys.stderr)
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


def _episodes(jobs: list[Job], entrants: list[Entrant], played: dict[str, Played]) -> list[Episode]:
    trains: dict[str, int] = {}  # a worker that died could not count a save's trains, but another may have
    for job in jobs:
        trains[job.case.name] = max(trains.get(job.case.name, 0), played[job.key].trains)
    return [
        Episode(
            policy=entrants[entrant].label,
            instance=case.name,
            test=case.test,
            level=case.level,
            trains=trains[case.name],
            **played[key].outcome._asdict(),
            note=played[key].note,
            error=failure.message if (failure := played[key].failure) else "",
        )
        for key, entrant, case, *_ in jobs
    ]


def _code_fingerprint() -> str:
    """Of flatgym's own code and weights, which can change in a checkout while the version stays."""
    digest = hashlib.sha256(repr(versions()).encode())
    for root in dict.fromkeys((Path(flatgym.__file__).parent, Path(__file__).parents[1])):
        for path in sorted(root.rglob("*")):
            if path.suffix in (".py", ".json", ".safetensors") and _NOT_IN_PLAY.isdisjoint(
                path.relative_to(root).parts
            ):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
