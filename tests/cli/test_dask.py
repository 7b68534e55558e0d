"""Studies on a Dask cluster of this machine."""

import json
import threading

import dask
import psutil
from distributed import LocalCluster

from ..support import launch, wait_until
from .support import edit, lines, undated

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
# Holds the one licence while it runs, and waits to be released once `hold` exists.
LICENSED = """
cd "$(dirname "$0")"
mkdir licence || echo "$1" >> clashes.log
echo "$1 $OMP_NUM_THREADS" >> started.log
sleep 0.05
if [ "$1" = 4 ]; then while [ -e hold ]; do sleep 0.05; done; fi
rmdir licence
awk "BEGIN { print $2 - $3 / 314.16 }"
"""


def cluster_of(**options):
    return LocalCluster(scheduler_kwargs={"dashboard": False}, **LOCAL, **options)


def test_one_licence_the_users_threads_and_a_lost_scheduler(study, kdeais, monkeypatch):
    started, hold = study.with_name("started.log"), study.with_name("hold")
    study.with_name("solve.sh").write_text(LICENSED)
    edit(study, "python {study_dir}/bar.py", "sh {study_dir}/solve.sh {id}")
    hold.touch()

    def lose_the_scheduler():
        try:
            wait_until(lambda: len(lines(started)) == 4)
            cluster.sync(cluster.scheduler.close)
        finally:
            hold.unlink()

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    patience = dask.config.set({"distributed.comm.timeouts.connect": "4s"})  # For each that tries to reconnect.
    with patience, cluster_of(n_workers=1, threads_per_worker=3) as cluster:
        monkeypatch.setenv("OMP_NUM_THREADS", "6")
        edit(study, "workers = 4", setting := f'workers = 1\nscheduler = "{cluster.scheduler_address}"')
        (thread := threading.Thread(target=lose_the_scheduler)).start()
        assert "the same command resumes" in kdeais("run", study, code=1)
        thread.join()
    assert lines(started) == [f"{id} 6" for id in (1, 2, 3, 4)]
    edit(study, setting, "workers = 1")
    assert kdeais("run", study, "--json")["converged"]
    assert len(set(lines(started))) == len(lines(started))
    assert not lines(study.with_name("clashes.log"))


def test_a_dask_worker_killed_in_mid_batch_loses_nothing(logging_study):
    study, expected = logging_study
    study.with_name("hold").touch()
    with cluster_of(n_workers=2, threads_per_worker=1) as cluster:
        edit(study, "workers = 3", f'workers = 2\nscheduler = "{cluster.scheduler_address}"')
        process = launch("run", study, "--json")
        try:
            wait_until(lambda: len(lines(study.with_name("started.log"))) == 2)
            psutil.Process(next(iter(cluster.workers.values())).pid).kill()
            study.with_name("hold").unlink()
            assert undated(json.loads(process.communicate(timeout=600)[0])) == expected
        finally:
            study.with_name("hold").unlink(missing_ok=True)
            process.kill()
    assert len(lines(study.with_name("finished.log"))) == 30


def test_a_cluster_whose_workers_have_all_gone_says_what_it_waits_for(study):
    edit(study, "budget = 150", "budget = 10")
    with cluster_of(n_workers=0, threads_per_worker=2, processes=False, protocol="tcp") as cluster:
        edit(study, "workers = 4", f'workers = 2\nscheduler = "{cluster.scheduler_address}"')
        process = launch("run", study, "--json")
        try:
            said = next(line for line in process.stderr if "Waiting" in line)
            assert "2 evaluations" in said and cluster.scheduler_address in said and "wall time" in said
            cluster.scale(1)
            assert json.loads(process.communicate(timeout=600)[0])["finished"]
        finally:
            process.kill()
