import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { PROMTOOL } from "../../scripts/services/needs.js";
import { tempDir } from "../support/project.js";
import { ALERTS, ALERTS_FILE } from "./shipped.js";

const WORKER = 'job="workers",instance="w1"';
const SINK = 'sink="the folder /out"';

/** A healthy worker's first two hours, with a sample each minute. Its lag is large, and rises and falls with each batch. */
const HEALTHY = {
  "up{}": "1x120",
  "process_start_time_seconds{}": "5x120",
  "rowcall_calls_total{}": "0+1000x120",
  'rowcall_rows_total{outcome="ok"}': "0+1000x120",
  'rowcall_rows_total{outcome="failed"}': "0+10x120",
  'rowcall_rows_total{outcome="expired"}': "0x120",
  'rowcall_lag_rows{partition="0"}': "20000+20000x3 ".repeat(31),
  "rowcall_oldest_unfinished_row_seconds{}": "60x120",
  "rowcall_calls_rate_limited{}": "0x120",
  [`rowcall_sink_up{${SINK}}`]: "1x120",
  [`rowcall_sink_errors_total{${SINK}}`]: "0x120",
  'rowcall_report_up{step="write"}': "1x120",
  'rowcall_report_late_seconds{step="write"}': "0x120",
  "rowcall_report_refusals_total{}": "0x120",
};
const GONE = Object.fromEntries(Object.keys(HEALTHY).map((series) => [series, "0x9 stale"]));
const NO_ROWS = { 'rowcall_rows_total{outcome="ok"}': "7x120", 'rowcall_rows_total{outcome="failed"}': "0x120" };
const PAUSED = { ...NO_ROWS, "rowcall_oldest_unfinished_row_seconds{}": "0+60x120" };
const SECOND_WORKER = { 'rowcall_calls_total{job="workers",instance="w2",pipeline="orders"}': "0x120" };
const QUIET = { 30: [], 60: [], 110: [] };

/** Each case changes some series, and lists all the alerts that fire at some minutes. */
const CASES = {
  "a healthy worker": [{}, QUIET],
  "an idle topic": [{ ...NO_ROWS, 'rowcall_lag_rows{partition="0"}': "0x120" }, QUIET],
  "the only worker is gone": [
    { ...GONE, "up{}": "1x9 stale" },
    { 12: [], 16: ["RowcallNoWorker"], 110: ["RowcallNoWorker"] },
  ],
  "one of two workers does not answer": [
    { ...GONE, ...SECOND_WORKER, "up{}": "1x9 0x110" },
    { 12: [], 16: [`RowcallWorkerDown ${WORKER}`] },
  ],
  "a worker is scaled away": [{ ...GONE, ...SECOND_WORKER, "up{}": "1x9 stale" }, QUIET],
  "another program is down, and restarts": [
    { 'up{job="other",instance="o"}': "0x120", 'process_start_time_seconds{job="other",instance="o"}': "0+1x120" },
    QUIET,
  ],
  "a worker restarts once": [{ "process_start_time_seconds{}": "5x20 9x100" }, QUIET],
  "a worker keeps restarting": [
    { "process_start_time_seconds{}": "5x9 6x4 7x4 8x100" },
    { 18: [], 22: [`RowcallWorkerRestarting ${WORKER}`], 60: [] },
  ],
  "a sink is down": [
    {
      ...PAUSED,
      [`rowcall_sink_up{${SINK}}`]: "0x120",
      [`rowcall_sink_errors_total{${SINK}}`]: "0+30x120",
      'rowcall_waiting{service="the folder /out"}': "1x120",
    },
    { 4: [], 6: [`RowcallSinkDown ${SINK}`], 60: [`RowcallSinkDown ${SINK}`] },
  ],
  "a sink is down for three minutes": [
    { [`rowcall_sink_up{${SINK}}`]: "1x9 0x2 1x110", [`rowcall_sink_errors_total{${SINK}}`]: "0x9 30 60 90x110" },
    { 12: [], 16: [], 45: [] },
  ],
  "a sink fails every few minutes": [
    { [`rowcall_sink_up{${SINK}}`]: "1 1 0 ".repeat(40), [`rowcall_sink_errors_total{${SINK}}`]: "0+1x120" },
    { 20: [], 40: [`RowcallSinkUnsteady ${SINK}`] },
  ],
  "the API is down": [
    { ...PAUSED, 'rowcall_waiting{service="the API"}': "1x120" },
    { 9: [], 11: ['RowcallWaiting service="the API"'], 60: ['RowcallWaiting service="the API"'] },
  ],
  "no row is finished, and only the report waits": [
    { ...NO_ROWS, 'rowcall_waiting{service="the report"}': "1x120" },
    { 9: [], 25: ['RowcallStalled instance="w1"'] },
  ],
  "a rate limit for a day is used up": [
    { ...PAUSED, "rowcall_calls_rate_limited{}": "50x120" },
    { 25: [], 40: ['RowcallRowStuck instance="w1"'] },
  ],
  "one row never finishes": [
    { "rowcall_oldest_unfinished_row_seconds{}": "0+60x120" },
    { 30: [], 40: ['RowcallRowStuck instance="w1"'] },
  ],
  "lag grows": [{ 'rowcall_lag_rows{partition="0"}': "20000+100x120" }, { 40: [], 70: ["RowcallLagGrowing"] }],
  "a small lag grows": [{ 'rowcall_lag_rows{partition="0"}': "0+10x120" }, QUIET],
  "a large backlog shrinks": [{ 'rowcall_lag_rows{partition="0"}': "9000000-1000x120" }, QUIET],
  "a tenth of the rows fail": [
    { 'rowcall_rows_total{outcome="failed"}': "0+100x120" },
    { 9: [], 15: ["RowcallRowsFailing"] },
  ],
  "half of a few rows fail": [
    { 'rowcall_rows_total{outcome="ok"}': "0+0.5x120", 'rowcall_rows_total{outcome="failed"}': "0+0.5x120" },
    QUIET,
  ],
  "rows expire, before the first scrape and again later": [
    { 'rowcall_rows_total{outcome="expired"}': "40x89 50x30" },
    { 1: ["RowcallRowsExpired"], 70: [], 95: ["RowcallRowsExpired"] },
  ],
  "the reports' bucket is full": [
    {
      'rowcall_report_up{step="write"}': "0x120",
      'rowcall_report_late_seconds{step="write"}': "0+60x120",
      'rowcall_waiting{service="the report"}': "1x120",
    },
    { 9: [], 11: ['RowcallReportsFailing step="write"'], 60: ['RowcallReportsFailing step="write"'] },
  ],
  "the reports fall behind": [
    { 'rowcall_report_late_seconds{step="write"}': "0+60x120" },
    { 15: [], 25: ['RowcallReportsLate step="write"'] },
  ],
  "the URL refuses a report": [
    { "rowcall_report_refusals_total{}": "0x9 1x110" },
    { 9: [], 11: ["RowcallReportsRefused"], 60: [] },
  ],
};

const expected = Object.values(CASES).flatMap(([, firing]) => Object.values(firing).flat());

function sampleOf(alert) {
  const [name, labels = ""] = alert.split(/ (.*)/);
  const { severity } = ALERTS.find((rule) => rule.alert === name).labels;
  const common = `alertname="${name}",alertstate="firing",severity="${severity}",pipeline="orders"`;
  return { labels: `ALERTS{${common},${labels}}`, value: 1 };
}

/** Adds the labels that Prometheus and the worker give a series. */
function labelled(series) {
  if (series.includes("job=")) return series;
  return series.replace("{", `{${WORKER},${series.startsWith("up{") ? "" : 'pipeline="orders",'}`);
}

describe("the alert rules", () => {
  test.skipIf(PROMTOOL.obstacle())("fire when they should, and otherwise stay quiet", () => {
    const tests = Object.entries(CASES).map(([name, [changes, firing]]) => ({
      name,
      interval: "1m",
      input_series: Object.entries({ ...HEALTHY, ...changes }).map(([series, values]) => ({
        series: labelled(series),
        values: values.trim(),
      })),
      promql_expr_test: Object.entries(firing).map(([minute, alerts]) => ({
        expr: `ALERTS{alertstate="firing"} # ${name}`,
        eval_time: `${minute}m`,
        exp_samples: alerts.map(sampleOf),
      })),
    }));
    const dir = tempDir({ "cases.json": JSON.stringify({ rule_files: [ALERTS_FILE], tests }) });
    const { status, stdout, stderr } = spawnSync("promtool", ["test", "rules", join(dir, "cases.json")]);

    expect(`${stdout}${stderr}`).toContain("SUCCESS");
    expect(status).toBe(0);
  });

  test.each(ALERTS)("$alert fires in some case, with each label that its summary names", ({ alert, annotations }) => {
    const fired = expected.find((one) => one.split(" ")[0] === alert);
    expect(fired).toBeDefined();
    for (const [, label] of annotations.summary.matchAll(/\$labels\.(\w+)/g))
      expect(sampleOf(fired).labels).toContain(`,${label}=`);
  });

  test("each have a section in the manual, with their severity and their wait", () => {
    const page = readFileSync(join(import.meta.dirname, "../../docs/operating/alerts.md"), "utf8");
    const sections = [...page.matchAll(/^### (\w+)\n\n\*\*(.*?)\.\*\*/gm)].map(([, name, when]) => `${name}: ${when}`);
    const when = (wait) => (wait ? `after ${Number.parseInt(wait, 10)} minutes` : "at once");

    expect(sections.map((line) => line.toLowerCase())).toEqual(
      ALERTS.map((rule) => `${rule.alert}: ${rule.labels.severity}, ${when(rule.for)}`.toLowerCase()),
    );
  });
});
