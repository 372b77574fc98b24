import { deepStrictEqual } from "node:assert";
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { inFolder, rowcall, timed } from "../../bench/harness.js";
import { type State, TRIGGER_RULES, verdictOf } from "../../src/workflow/trigger.js";
import { pythonBin } from "../services/python.js";

const BEFORE = ["success", "failed", "skipped", "upstream_failed", undefined] as const;
const AWKWARD = "it's {{ not }} a $TEMPLATE.sh";
const LABELS = { description: `"Orders" in é𝄞,\n${AWKWARD} \\`, tags: ["a b", "orders", "x".repeat(100)] };

/**
 * Airflow loads both kinds of export. It runs one of commands, to the same states as rowcall's own runner, and it judges
 * every rule after every pair of states, unfinished ones too.
 */
export function airflow(): Promise<string> {
  return inFolder(async (dir) => {
    const bin = pythonBin(join(import.meta.dirname, "requirements.txt"));
    const command = ["true"];
    const exported = async (name: string, tasks: object, ...flags: string[]): Promise<void> => {
      const workflow = {
        name,
        ...LABELS,
        schedule: "30 4 * * *",
        time_zone: "Europe/Lisbon",
        start_date: "2025-01-15",
        retries: 0,
        tasks,
      };
      writeFileSync(join(dir, `${name}.json`), JSON.stringify(workflow));
      await rowcall(dir, "workflow", "export", `${name}.json`, "--output", `dags/${name}.py`, ...flags);
    };
    mkdirSync(join(dir, "dags"));
    symlinkSync(join(import.meta.dirname, "../../dist/cli/main.js"), join(dir, "rowcall"));
    writeFileSync(join(dir, "rows.csv"), "id\n1\n");
    writeFileSync(join(dir, "p.yaml"), "{ name: p, source: { type: file, path: rows.csv } }");
    const tasks = {
      pipeline: { pipeline: "p.yaml", cpu: 2, memory: "2Gi" },
      words: { command: ["sh", "-c", 'printf %s "$0" > words.txt', AWKWARD] },
      skips: { command: ["sh", "-c", "exit 99"] },
      fails: { command: ["false"] },
      next: { command, after: ["fails"] },
      alert: { command, after: ["pipeline", "next"], trigger_rule: "one_failed" },
    };
    await exported("commands", tasks);
    await exported("pods", tasks, "--image", "rowcall:1", "--secret", "keys", "--folder", "/jobs");
    await exported("rules", {
      a: { command },
      b: { command },
      ...Object.fromEntries(TRIGGER_RULES.map((rule) => [rule, { command, after: ["a", "b"], trigger_rule: rule }])),
    });

    const env = {
      AIRFLOW_HOME: dir,
      AIRFLOW__CORE__LOAD_EXAMPLES: "False",
      PATH: [dir, bin, process.env.PATH].join(delimiter),
    };
    await timed(dir, join(bin, "airflow"), ["db", "migrate"], env);
    await timed(dir, join(bin, "python"), [join(import.meta.dirname, "in_airflow.py")], env);
    const { states, verdicts, pod, labels } = JSON.parse(readFileSync(join(dir, "found.json"), "utf8"));

    deepStrictEqual(readFileSync(join(dir, "words.txt"), "utf8"), AWKWARD);
    const { stdout } = await timed(dir, "sh", ["-c", "./rowcall workflow run commands.json --json || true"]);
    const own = Object.entries(JSON.parse(stdout).tasks as Record<string, { state: State }>);
    deepStrictEqual(states, Object.fromEntries(own.map(([name, { state }]) => [name, state])));
    const cases = BEFORE.flatMap((a) =>
      BEFORE.flatMap((b) =>
        TRIGGER_RULES.map((rule) => [`${rule} ${a ?? "none"} ${b ?? "none"}`, verdictOf(rule, [a, b])]),
      ),
    );
    deepStrictEqual(verdicts, Object.fromEntries(cases));
    deepStrictEqual(labels, { commands: LABELS, pods: LABELS, rules: LABELS });
    deepStrictEqual(pod, {
      args: ["run", "p.yaml", "--to-end", "--load", "$(ROWCALL_RUN_ID)"],
      working_dir: "/jobs",
      limits: { cpu: "2", memory: "2Gi" },
      run_id: "pods-manual",
    });
    return `loads both exports with their description and tags, runs the commands to the same states, and agrees on all ${cases.length} cases of the rules`;
  });
}
