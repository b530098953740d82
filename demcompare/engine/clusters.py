"""Choosing, and if need be starting, what the work runs on."""

import contextlib
import importlib.util
import logging
import os
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import dask.base
import dask.config
import dask.system
import dask.utils

from demcompare.engine.executors import Configured, Distributed, Executor, Threads
from demcompare.errors import InputError, RunError
from demcompare.options.fields import checked
from demcompare.options.groups import BatchCluster, Running
from demcompare.records import Notice, notices_of

_CONNECT_SECONDS = 15
_NO_JOBQUEUE = "A [cluster] needs the extra 'cluster', which is one more package. Run: pip install dask-jobqueue"
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
}
"""With no dashboard nobody sees the workers' profiles, and taking them holds the GIL. Polls keep the caller busy."""
_RESIDENT_BYTES = 900 << 20
"""What a worker holds beside a task's arrays: libraries, the compiler if kernels are not cached yet, and summaries."""
USUAL_WORKING_BYTES = 300 << 20
_USABLE_SHARE = 0.75
"""Dask pauses a worker at 80% of its limit, and kills it at 95%."""
started_early: ContextVar[Sequence[Executor]] = ContextVar("started_early", default=())
"""The executor of this run, once planning has needed it."""


def memory_limit(working_bytes: int) -> int:
    """The limit to ask for, for a worker of one thread whose task holds arrays of so many bytes."""
    return round((_RESIDENT_BYTES + working_bytes) / _USABLE_SHARE)


_USUAL_LIMIT = memory_limit(USUAL_WORKING_BYTES)


def check(options: Running) -> BatchCluster | None:
    chosen = [name for name in ("processes", "scheduler", "cluster") if getattr(options, name) is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where to run. Give one of them.")
    if options.cluster is None:
        return None
    _check_tls(batch := checked(BatchCluster, options.cluster, "cluster.{}".format))
    try:
        dask.utils.parse_bytes(batch.memory)
    except ValueError as error:
        raise InputError(f"cluster.memory is {batch.memory!r}, which is no size. Write it like '32GB'.") from error
    return batch


def _check_tls(settings: BatchCluster) -> None:
    if (settings.tls_ca_file, settings.tls_cert, settings.tls_key) == (None, None, None):
        return
    import ssl

    if not (settings.tls_ca_file and settings.tls_cert):
        raise InputError("TLS takes both cluster.tls_ca_file and cluster.tls_cert. Give both, or no tls_ key at all.")
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca_file)
        # With no password at all, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"The cluster's TLS files cannot be used ({error}). Give PEM files, and the certificate's own key with no "
            "password."
        ) from error


def _security(settings: BatchCluster) -> dict[str, Any]:
    """Arguments for dask-jobqueue. Every party shows the same certificate, and demands one."""
    if settings.tls_ca_file is None:
        return {}
    from distributed.security import Security

    own = {"cert": settings.tls_cert, "key": settings.tls_key}
    files: dict[str, Any] = {
        f"tls_{role}_{kind}": os.path.abspath(path)
        for role in ("client", "scheduler", "worker")
        for kind, path in own.items()
        if path
    }
    security = Security(require_encryption=True, tls_ca_file=os.path.abspath(settings.tls_ca_file), **files)
    return {"security": security, "protocol": "tls://"}


def planned_workers(options: Running) -> int:
    """Without starting or reaching anything."""
    batch = check(options)
    return batch.jobs * batch.cores if batch else options.processes or options.workers or dask.system.CPU_COUNT


def doubts(options: Running, memory_per_worker: int) -> list[Notice]:
    """For a dry run: what would otherwise show only after the wait in the queue."""
    messages = {}
    if batch := check(options):
        if importlib.util.find_spec("dask_jobqueue") is None:
            messages["cluster-not-installed"] = _NO_JOBQUEUE
        needed = batch.cores * memory_per_worker
        if dask.utils.parse_bytes(batch.memory) < needed:
            messages["cluster-memory"] = (
                f"Each job has {batch.memory}, but its {batch.cores} workers may need {needed / 1e9:.1f} GB. Raise "
                "cluster.memory, or lower cluster.cores."
            )
    return notices_of(messages)


@contextlib.contextmanager
def executor_for(options: Running) -> Iterator[Executor]:
    batch = check(options)
    if started := started_early.get():
        yield started[0]
    elif batch is None and options.scheduler is None and _is_inside_task():
        # Waiting for tasks of its own would deadlock once every thread of the cluster did so.
        yield Threads(options.workers or options.processes or 1)
    elif batch is None and options.processes is None and options.scheduler is None:
        yield _already_there(options)
    elif hasattr(options.scheduler, "nthreads"):
        if options.scheduler.status in ("closing", "closed"):
            raise InputError("The Client given as scheduler is closed. Call this while it is open, or make a new one.")
        with _thread_given_up():
            yield Distributed(options.scheduler, _USUAL_LIMIT)
    else:
        with contextlib.ExitStack() as stack:
            address = options.scheduler
            if address is None:
                cluster = batch_cluster(batch) if batch else _local_cluster(options.processes or 1)
                address = stack.enter_context(cluster)
            if batch:
                _submit(address, batch)
            client = stack.enter_context(_connect(address, own=options.scheduler is None))
            stack.enter_context(_thread_given_up())
            yield Distributed(client, _USUAL_LIMIT, 1 if options.scheduler is not None else planned_workers(options))


def _is_inside_task() -> bool:
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


@contextlib.contextmanager
def _thread_given_up() -> Iterator[None]:
    """A task that waits for a scheduler leaves its thread to other tasks meanwhile, which may be its own."""
    import distributed

    with distributed.worker_client() if _is_inside_task() else contextlib.nullcontext():
        yield


def _already_there(options: Running) -> Executor:
    if options.workers is not None:
        return Threads(options.workers)
    cores = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    configured = dask.config.get("scheduler", None)
    if "distributed" in sys.modules and (
        configured in (None, "dask.distributed", "distributed") or hasattr(configured, "nthreads")
    ):
        import distributed

        with contextlib.suppress(ValueError):
            client = configured if hasattr(configured, "nthreads") else distributed.get_client()
            return Distributed(client, _USUAL_LIMIT)
    if configured in (None, "threads", "threading"):
        return Threads(cores)
    return Configured(dask.base.get_scheduler(), cores)


def _connect(address: Any, *, own: bool) -> Any:
    """The scheduler of our `own` cluster is in this process, and results need not take the way through it."""
    import distributed

    try:
        return distributed.Client(
            address, set_as_default=False, timeout=_CONNECT_SECONDS, direct_to_workers=own or None
        )
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check --scheduler, as in tcp://HOST:8786.",
            code="no-scheduler",
        ) from error


@contextlib.contextmanager
def _local_cluster(processes: int) -> Iterator[Any]:
    import distributed

    if _is_worker_importing_the_script():
        # The parent says what to do.
        raise SystemExit(1)
    environment = dict(os.environ)
    try:
        # A Dask worker runs whatever code it is sent, so nothing here may listen beyond this machine.
        with dask.config.set(_UNWATCHED):
            cluster = distributed.LocalCluster(
                n_workers=processes,
                threads_per_worker=1,
                # With less than it needs, a worker would only pause or be restarted.
                memory_limit=max(distributed.system.MEMORY_LIMIT // processes, _USUAL_LIMIT),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
    except RuntimeError as error:
        raise RunError(
            f"The worker processes did not start ({error}). Each imports the main script, so there the call must "
            "stand under `if __name__ == '__main__':`. Threads (workers) need no such guard."
        ) from error
    else:
        with cluster:
            yield cluster
    finally:
        # Dask passes these to its workers through this process's environment.
        names = dask.config.get("distributed.nanny.pre-spawn-environ", {})
        for name in (*names, "PYTHONHASHSEED", "__DASK_PARENT_PID"):
            os.environ.pop(name, None)
            os.environ.update({name: environment[name]} if name in environment else {})


def _is_worker_importing_the_script() -> bool:
    """A spawned process runs the user's script under this name, and only then makes it its main module."""
    script, main = (getattr(sys.modules.get(name), "__name__", "") for name in ("__mp_main__", "__main__"))
    return script == "__mp_main__" != main


def batch_cluster(settings: BatchCluster) -> Any:
    """A dask-jobqueue cluster with no job submitted yet."""
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError as error:
        raise InputError(_NO_JOBQUEUE) from error
    # That import makes Ctrl-C end the whole process, even a notebook's.
    if signal.getsignal(signal.SIGINT) is not interrupt:
        signal.signal(signal.SIGINT, interrupt)
    listening = (
        {"host": settings.host} if settings.host else {"interface": settings.interface} if settings.interface else {}
    )
    given = {
        name: value
        for name, value in vars(settings).items()
        if value not in (None, ()) and name not in ("kind", "jobs", "host") and not name.startswith("tls_")
    }
    given = {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}
    given.setdefault("processes", settings.cores)
    given.setdefault("job_name", "demcompare")
    kind = dask_jobqueue.SLURMCluster if settings.kind == "slurm" else dask_jobqueue.PBSCluster
    try:
        return kind(
            **given,
            **_security(settings),
            scheduler_options={**listening, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except (ValueError, OSError, RuntimeError) as error:
        raise InputError(
            f"The {settings.kind} cluster cannot be set up ({error}). Check the [cluster] table."
        ) from error


def _submit(cluster: Any, settings: BatchCluster) -> None:
    command = cluster.job_cls.submit_command
    if shutil.which(command) is None:
        raise InputError(
            f"{command} was not found, so no {settings.kind} job can be submitted. Run this on the cluster."
        )

    async def scale() -> None:
        # Awaiting the jobs here brings a refusal to the user, where scale() alone would wait for ever.
        cluster.scale(jobs=settings.jobs)
        await cluster
        # Dask has no public call for that. Without this one, a refusal is only logged.
        if submit := getattr(cluster, "_correct_state", None):
            await submit()

    try:
        cluster.sync(scale)
    except RuntimeError as error:
        raise RunError(
            f"{command} refused the worker job. Check the [cluster] table. {' '.join(str(error).split())}"
        ) from error
