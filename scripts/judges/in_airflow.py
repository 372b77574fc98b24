"""Loads the DAGs of AIRFLOW_HOME, and writes what Airflow makes of them to found.json."""

import itertools
import json
from pathlib import Path
from typing import Any

from airflow.dag_processing.dagbag import DagBag
from airflow.models.dag import DagModel
from airflow.models.serialized_dag import SerializedDagModel
from airflow.ti_deps.dep_context import DepContext
from airflow.ti_deps.deps.trigger_rule_dep import TriggerRuleDep
from airflow.utils.session import create_session
from airflow.utils.state import DagRunState
from airflow.utils.types import DagRunTriggeredByType, DagRunType
from pendulum import now

STATES = ["success", "failed", "skipped", "upstream_failed", None]


def verdicts() -> dict[str, str]:
    """By the check that Airflow's scheduler makes."""
    dag = SerializedDagModel.get_dag("rules")
    found: dict[str, str] = {}
    with create_session() as session:
        origin = {"run_type": DagRunType.MANUAL, "triggered_by": DagRunTriggeredByType.TEST}
        run = dag.create_dagrun(run_id="judged", run_after=now(), state=DagRunState.RUNNING, session=session, **origin)
        tasks = {task.task_id: task for task in run.get_task_instances(session=session)}
        for a, b in itertools.product(STATES, STATES):
            for name, task in tasks.items():
                task.task, task.state = dag.get_task(name), {"a": a, "b": b}.get(name)
            session.flush()
            for rule in tasks.keys() - {"a", "b"}:
                context = DepContext(flag_upstream_failed=True)
                is_met = TriggerRuleDep().is_met(ti=tasks[rule], session=session, dep_context=context)
                found[f"{rule} {a or 'none'} {b or 'none'}"] = tasks[rule].state or ("run" if is_met else "wait")
    return found


def labels() -> dict[str, dict[str, Any]]:
    """Each DAG's description and tags, as Airflow's database has them."""
    with create_session() as session:
        dags = session.query(DagModel).all()
        return {dag.dag_id: {"description": dag.description, "tags": sorted(tag.name for tag in dag.tags)} for dag in dags}


def pod_of(dag: Any) -> dict[str, Any]:
    """As it would be sent to a cluster, of which there is none here."""
    task = dag.get_task("pipeline")
    task.render_template_fields({"dag": dag, "run_id": "manual"})
    task.__dict__["hook"] = type("NoCluster", (), {"is_in_cluster": False, "get_namespace": lambda _: "default"})()
    (container,) = task.build_pod_request_obj(dry_run=True).spec.containers
    run_id = next(variable.value for variable in container.env if variable.name == "ROWCALL_RUN_ID")
    return {"args": container.args, "working_dir": container.working_dir, "limits": container.resources.limits, "run_id": run_id}


def main() -> None:
    bag = DagBag("dags")
    assert not bag.import_errors, bag.import_errors
    states = {task.task_id: task.state for task in bag.dags["commands"].test().get_task_instances()}
    found = {"states": states, "verdicts": verdicts(), "pod": pod_of(bag.dags["pods"]), "labels": labels()}
    Path("found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
