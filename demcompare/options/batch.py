"""The [cluster] table of a job file. The names are dask-jobqueue's."""

from dataclasses import dataclass
from typing import Annotated, Literal

from demcompare.options.flag import Flag
from demcompare.options.groups import Count


@dataclass(frozen=True, kw_only=True)
class BatchCluster:
    kind: Annotated[Literal["slurm", "pbs"], Flag("The batch system.")]
    jobs: Annotated[Count, Flag("How many worker jobs to submit.")] = 1
    cores: Annotated[Count, Flag("Cores in each job.")]
    memory: Annotated[str, Flag("Memory in each job, such as '32GB'.")]
    processes: Annotated[Count | None, Flag("Worker processes in each job. Default: one for each core.")] = None
    walltime: Annotated[str | None, Flag("The time limit of each job, such as '04:00:00'.")] = None
    queue: Annotated[str | None, Flag("The queue or partition.")] = None
    account: Annotated[str | None, Flag("The account to charge.")] = None
    interface: Annotated[str | None, Flag("The network that scheduler and workers use, such as 'ib0'.")] = None
    host: Annotated[str | None, Flag("The address that the scheduler listens on.")] = None
    tls_ca_file: Annotated[str | None, Flag("The authority that signed tls_cert.", path=True)] = None
    tls_cert: Annotated[str | None, Flag("The certificate that the scheduler and the workers show.", path=True)] = None
    tls_key: Annotated[str | None, Flag("Its private key, unless that is in the same file.", path=True)] = None
    python: Annotated[str | None, Flag("The workers' Python. Default: this one.")] = None
    job_name: Annotated[str | None, Flag("The jobs' name in the queue.")] = None
    local_directory: Annotated[str | None, Flag("Scratch space on the nodes.")] = None
    log_directory: Annotated[str | None, Flag("Where the jobs' logs go.", path=True)] = None
    job_script_prologue: Annotated[
        tuple[str, ...], Flag("Shell lines before the worker starts.", repeatable=True, secret=True)
    ] = ()
    job_extra_directives: Annotated[
        tuple[str, ...], Flag("More options for the batch system.", repeatable=True, secret=True)
    ] = ()
    job_directives_skip: Annotated[tuple[str, ...], Flag("Directives to leave out.", repeatable=True)] = ()
    worker_extra_args: Annotated[tuple[str, ...], Flag("More arguments for dask worker.", repeatable=True)] = ()
