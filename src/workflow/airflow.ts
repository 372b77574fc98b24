import { UsageError } from "../core/errors.js";
import { shellQuoted } from "../core/shell.js";
import type { Task, Workflow } from "./options.js";
import { rowcallArguments, SKIP_CODE } from "./task-process.js";

export interface ExportOptions {
  /** Where the workflow's files are, on Airflow's workers or in the image. */
  folder: string;
  /** If set, tasks run as Kubernetes pods. */
  image?: string;
  namespace?: string;
  /** A Kubernetes secret, whose keys become the pods' variables. */
  secret?: string;
}

/** JSON strings and string lists are valid Python. */
const python = (value: string | string[]): string => JSON.stringify(value);
const seconds = (ms: number): string => `timedelta(seconds=${ms / 1000})`;

/** Writes an Airflow 3 DAG. User text is wrapped in `literal`, so that Airflow does not template it. */
export function airflowDag(workflow: Workflow, options: ExportOptions): string {
  const { name, schedule, time_zone, start_date = "2020-01-01T00:00:00", max_active_runs, tasks } = workflow;
  if (schedule && (schedule.trim().split(/\s+/).length > 5 || /[?+W]/i.test(schedule.replace(/wed|@weekly/gi, ""))))
    throw new UsageError("Airflow takes a schedule of five plain fields, with no seconds");
  const labels = [
    ...(workflow.description ? [`description=${python(workflow.description)}`] : []),
    ...(workflow.tags.length > 0 ? [`tags=${python(workflow.tags)}`] : []),
  ];
  const imports = options.image
    ? [
        "from airflow.providers.cncf.kubernetes.operators.pod import KubernetesPodOperator",
        "from kubernetes.client import models as k8s",
      ]
    : ["from airflow.providers.standard.operators.bash import BashOperator"];
  const operators = tasks.map((task) => {
    const settings = [
      `task_id=${python(task.name)}`,
      `trigger_rule=${python(task.trigger_rule)}`,
      `retries=${task.retries}`,
      `retry_delay=${seconds(task.retry_delay)}`,
      ...(task.timeout ? [`execution_timeout=${seconds(task.timeout)}`] : []),
      `skip_on_exit_code=${task.command ? SKIP_CODE : "None"}`,
      "do_xcom_push=False",
      ...(options.image ? pod(task, options) : bash(task, options)),
    ];
    const operator = options.image ? "KubernetesPodOperator" : "BashOperator";
    return `    tasks[${python(task.name)}] = ${operator}(\n${settings.map((line) => `        ${line},\n`).join("")}    )`;
  });
  const edges = tasks.flatMap((task) =>
    task.after.map((other) => `    tasks[${python(other)}] >> tasks[${python(task.name)}]`),
  );
  return `"""Written by "rowcall workflow export". Change the workflow, and export it again."""

from datetime import timedelta

import pendulum
${[...imports, "from airflow.sdk import DAG, literal"].sort().join("\n")}

RUN_ID = "{{ dag.dag_id }}-{{ run_id }}"

with DAG(
    dag_id=${python(name)},${labels.map((label) => `\n    ${label},`).join("")}
    schedule=${schedule ? python(schedule) : "None"},
    start_date=pendulum.parse(${python(start_date)}, tz=${python(time_zone)}),
    catchup=False,
    max_active_runs=${max_active_runs},
):
    tasks = {}
${[...operators, ...edges].join("\n")}
`;
}

function variables({ name }: Task): string {
  return `{"ROWCALL_RUN_ID": RUN_ID, "ROWCALL_TASK": ${python(name)}}`;
}

function bash(task: Task, { folder }: ExportOptions): string[] {
  const LOAD = "\0";
  const quoted = (word: string): string =>
    word === LOAD ? '"$ROWCALL_RUN_ID"' : /^[\w./:=-]+$/.test(word) ? word : shellQuoted(word);
  const words = task.command ?? ["rowcall", ...rowcallArguments(task, LOAD)];
  return [
    `bash_command=literal(${python(`exec ${words.map(quoted).join(" ")}`)})`,
    `cwd=literal(${python(folder)})`,
    `env=${variables(task)}`,
    "append_env=True",
  ];
}

/** rowcall is the image's entry point, and Kubernetes fills in $(NAME). */
function pod(task: Task, { folder, image = "", namespace, secret }: ExportOptions): string[] {
  const resources = `{"cpu": ${python(task.cpu)}, "memory": ${python(task.memory)}}`;
  const words = task.command?.map((word) => word.replaceAll("$", "$$$$"));
  return [
    `image=${python(image)}`,
    ...(namespace ? [`namespace=${python(namespace)}`] : []),
    words
      ? `cmds=literal(${python(words)})`
      : `arguments=literal(${python(rowcallArguments(task, "$(ROWCALL_RUN_ID)"))})`,
    `env_vars=${variables(task)}`,
    ...(secret ? [`env_from=[k8s.V1EnvFromSource(secret_ref=k8s.V1SecretEnvSource(name=${python(secret)}))]`] : []),
    `container_resources=k8s.V1ResourceRequirements(requests=${resources}, limits=${resources})`,
    `full_pod_spec=k8s.V1Pod(spec=k8s.V1PodSpec(containers=[k8s.V1Container(name="base", working_dir=${python(folder)})]))`,
  ];
}
