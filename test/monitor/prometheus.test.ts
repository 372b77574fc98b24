import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { PROMETHEUS } from "../../scripts/services/needs.js";
import { freePort } from "../../scripts/services/ports.js";
import { defineServer } from "../../scripts/services/server.js";
import { NO_SERVERS } from "../support/kafka.js";
import { tempDir } from "../support/project.js";
import { until } from "../support/wait.js";
import { reportingWorker } from "./reporting-worker.js";
import { ALERTS, ALERTS_FILE, GRAFANA } from "./shipped.js";

/** Starts a Prometheus that scrapes the port, and gives a function that calls its API. */
async function startPrometheus(workerPort) {
  const config = {
    global: { scrape_interval: "1s" },
    rule_files: [ALERTS_FILE],
    scrape_configs: [{ job_name: "workers", static_configs: [{ targets: [`127.0.0.1:${workerPort}`] }] }],
  };
  const [dir, host] = [tempDir({ "config.json": JSON.stringify(config) }), `127.0.0.1:${await freePort()}`];
  const server = defineServer({
    address: host,
    dir,
    command: "prometheus",
    args: [
      `--config.file=${join(dir, "config.json")}`,
      `--storage.tsdb.path=${dir}/data`,
      `--web.listen-address=${host}`,
    ],
    ready: async () => (await fetch(`http://${host}/-/ready`)).ok,
  });
  onTestFinished(server.stop);
  await server.start();
  return async (path, parameters = {}) => {
    const { data, error } = await (
      await fetch(`http://${host}/api/v1/${path}?${new URLSearchParams(parameters)}`)
    ).json();
    if (error) throw new Error(`${JSON.stringify(parameters)}: ${error}`);
    return data;
  };
}

/** The selectors of a query, and the labels that it matches, groups or joins by. */
function partsOf(query) {
  const grouping = /\b(?:by|on) \(([^)]*)\)/g;
  const bare = query.replace(grouping, "").replace(/\[.*?\]|\b(and|or|unless|offset)\b|, "[^"]*"/g, " ");
  const selectors = bare.match(/\b[a-z]\w*\b(?!\s*\()(\{[^}]*\})?/g);
  const grouped = [...query.matchAll(grouping)].flatMap(([, names]) => names.split(", "));
  return { selectors, labels: [...grouped, ...(query.match(/\w+(?=(=|=~|!=|!~)")/g) ?? [])] };
}

test.skipIf(NO_SERVERS || PROMETHEUS.obstacle())(
  "each query of the Grafana dashboard and of the alerts finds its series in a Prometheus that scrapes a worker",
  async () => {
    const port = await freePort();
    const [ask, worker] = await Promise.all([startPrometheus(port), reportingWorker({ monitor: { port } })]);
    const valuesOf = async (query) => (await ask("query", { query })).result;
    // Some series begin only with the first report, the first failed row and the first outage.
    worker.answers.api = () => ({ status: 404 });
    await worker.send();
    await worker.health(({ reports }) => reports[1]?.last_success);
    worker.answers.api = () => ({ status: 429, headers: { "retry-after": "120" } });
    await worker.send();
    await until(async () => (await valuesOf("count_over_time(rowcall_waiting[1m]) > 1")).length > 0, 250);

    const targets = GRAFANA.panels.flatMap((panel) => panel.targets ?? []);
    const filled = (expr) => expr.replaceAll("$pipeline", worker.job.name).replaceAll("$__rate_interval", "1m");
    expect(targets.length).toBeGreaterThan(20);
    for (const { expr, legendFormat } of targets) {
      const [first] = await valuesOf(filled(expr));
      expect(first, expr).toBeDefined();
      for (const [, label] of legendFormat.matchAll(/\{\{(\w+)\}\}/g)) expect(first.metric, expr).toHaveProperty(label);
    }
    const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(GRAFANA.templating.list[1].query);
    expect(await ask(`label/${label}/values`, { "match[]": metric })).toEqual([worker.job.name]);

    // An alert's query is empty on a good day, so each of its parts is checked.
    for (const query of [...targets, ...ALERTS].map(({ expr }) => filled(expr))) {
      await valuesOf(query);
      const { selectors, labels } = partsOf(query);
      const known = [];
      for (const selector of selectors) {
        const series = await ask("series", { "match[]": selector });
        expect(series, selector).not.toEqual([]);
        known.push(...series.flatMap(Object.keys));
      }
      expect(known, query).toEqual(expect.arrayContaining(labels));
    }
    const waiting = ALERTS.find(({ alert }) => alert === "RowcallWaiting");
    expect(await valuesOf(waiting.expr)).toMatchObject([{ metric: { service: expect.stringMatching(/^the API at/) } }]);
    expect((await ask("rules")).groups.flatMap(({ rules }) => rules)).toHaveLength(ALERTS.length);
  },
);
