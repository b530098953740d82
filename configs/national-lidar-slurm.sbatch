#!/bin/bash
# This job holds the scheduler and the merged summary. The workers are submitted from it.
#SBATCH --job-name=demcompare-scheduler
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
# Longer than the workers' walltime, since they wait in the queue first.
#SBATCH --time=04:00:00
# A minute before the limit, ask demcompare to save its partial results and cancel its workers.
#SBATCH --signal=B:TERM@60

# Activate the environment that has demcompare and its extra "cluster", for example:
# source ~/demcompare/.venv/bin/activate

exec demcompare run national-lidar-slurm.toml
