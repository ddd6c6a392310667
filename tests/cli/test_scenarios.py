import os
import signal
import sys
import time

import pytest
from distributed import LocalCluster

import ql_cms
from ql_cms.io.market.folder import read_market
from ql_cms.io.market.scenario_file import read_scenarios
from ql_cms.io.trades.file import read_trades
from ql_cms.runs import workers
from ql_cms.runs.job import Desk, Job
from ql_cms.runs.scenarios import run_scenarios
from ql_cms.runs.workers import on_processes


@pytest.fixture
def shifts(write):
    rows = [
        f"s{n},{quote},{n - 11}bp"
        for n in range(24)
        for quote in ("ESTR/*", "euribor6m/swap/2D/10Y")
    ]
    rows[10:10] = ["negative vols,vol/*,-2%", "misspelt,ESRT/*,1bp"]
    return write("shifts.csv", "scenario,quote,shift", *rows)


@pytest.fixture
def cluster():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=2, scheduler_kwargs=scheduler, **loopback
    ) as started:
        yield started


def test_a_scenario_is_the_book_on_shifted_quotes_and_failures_are_named(run, shifts):
    found = run("scenarios", "--scenarios", shifts, "--format", "json")
    rows = {row["scenario"]: row for row in found.json()["scenarios"]}
    assert found.status == 1
    assert [name for name, row in rows.items() if row["failed"]] == ["negative vols", "misspelt"]
    assert "vol is negative" in rows["negative vols"]["note"]
    assert "shifts.csv, line 13" in rows["misspelt"]["note"]
    assert rows["s11"]["change"] == 0.0

    market = ql_cms.load_market(ql_cms.SAMPLE)
    for name, quote in market.quotes.items():
        if name.startswith("ESTR") or name == "EURIBOR6M/swap/2D/10Y":
            quote.setValue(quote.value() + 0.0012)
    legs = ql_cms.load_trades(ql_cms.SAMPLE / "trades.csv", market)
    book = ql_cms.Book(legs, ql_cms.ReplicationPricer(market.volatility), market.discount_curve)
    assert rows["s23"]["npv"] == pytest.approx(book.npvs().sum(), abs=1e-3)


def test_results_are_identical_in_process_with_jobs_and_on_dask(run, shifts, cluster):
    command = ("scenarios", "--scenarios", shifts, "--by-trade", "--format", "json")
    alone = run(*command).out
    assert run(*command, "--jobs", 2).out == alone
    assert run(*command, "--scheduler", cluster.scheduler_address).out == alone


def test_losing_a_dask_worker_loses_no_scenario(shifts, cluster):
    trades = tuple(read_trades(ql_cms.SAMPLE / "trades.csv"))
    desk, scenarios = (
        Desk(Job(read_market(ql_cms.SAMPLE), trades, ql_cms.Model())),
        read_scenarios(shifts),
    )
    alive = [worker.pid for worker in cluster.workers.values()]

    def kill_both_in_turn():
        if alive:
            os.kill(alive.pop(), signal.SIGKILL)

    found = run_scenarios(
        desk, scenarios, scheduler=cluster.scheduler_address, on_done=kill_both_in_turn
    )
    assert not alive
    assert [table.records() for table in found] == [
        table.records() for table in run_scenarios(desk, scenarios)
    ]


def test_a_task_that_kills_its_local_process_takes_no_other_with_it():
    results = dict(
        on_processes(signal.raise_signal, (), {"fatal": signal.SIGKILL, "fine": signal.SIGCHLD}, 2)
    )
    assert results["fine"] is None
    assert isinstance(results["fatal"], Exception)


def test_a_lost_worker_costs_one_restart(tmp_path):
    die_once = f"""(lambda os, flag: os.getpid() if flag.exists() else (flag.touch(), os._exit(1)))(
        __import__("os"), __import__("pathlib").Path({str(tmp_path / "died")!r}))"""
    results = dict(on_processes(eval, (), {f"task {n}": die_once for n in range(12)}, 1))
    assert (tmp_path / "died").exists()
    assert len(results) == 12
    assert [type(pid) for pid in set(results.values())] == [int]


def test_workers_that_all_die_end_the_run():
    with pytest.raises(ql_cms.CmsError, match="every worker process dies"):
        list(on_processes(os._exit, (), {f"task {n}": 1 for n in range(50)}, 1))


def test_a_cluster_that_loses_its_last_worker_ends_with_a_message(cluster, monkeypatch):
    monkeypatch.setattr(workers, "_NEXT_WORKER_SECONDS", 0.5)
    tasks = {f"task {n}": 0.1 for n in range(400)}
    with pytest.raises(ql_cms.CmsError, match="has no workers left"):
        for _ in workers.on_dask(time.sleep, (), tasks, cluster.scheduler_address):
            cluster.scale(0)


@pytest.mark.parametrize(
    ("command", "shown"),
    [("scenarios", "100%"), ("risk --only gamma theta", "theta"), ("calibrate", "calibrating")],
)
def test_a_terminal_gets_a_progress_bar_and_a_pipe_does_not(run, monkeypatch, command, shown):
    assert run(*command.split()).err == ""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown in run(*command.split()).err
