import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { eventsAt } from "../support/events.js";
import { BROKERS, createTopic } from "../support/kafka.js";
import { localProject } from "../support/run.js";
import { USER_EVENT } from "../support/schemas.js";
import { until } from "../support/wait.js";

/** A monitored worker with ClickHouse, a second sink and reports. Its API and its report's URL answer as `answers` says. */
export async function reportingWorker({
  clickhouse = CLICKHOUSE_URL,
  objects = { path: "objects" },
  report = {},
  monitor = {},
} = {}) {
  const answers = { api: () => undefined, hook: () => undefined };
  const [api, hook] = [await startApi((call) => answers.api(call)), await startApi((call) => answers.hook(call))];
  const topic = await createTopic(1);
  const job = localProject({
    source: { type: "kafka", brokers: BROKERS, topic: topic.name, schema: USER_EVENT },
    request: { url: `${api.url}/{user_id}`, timeout: "10m" },
    sinks: [
      { type: "clickhouse", url: clickhouse },
      { type: "s3", object: { interval: "50ms" }, ...objects },
    ],
    checkpoint: { interval: "50ms" },
    report: { interval: "200ms", to: { path: "reports" }, url: `${hook.url}/the-hook's-secret`, ...report },
    monitor: { port: 0, stall_after: "300ms", ...monitor },
  });
  const { done } = job.start();
  const { url } = await Promise.race([done, until(() => job.logs.find((line) => line.url))]);
  let sent = 0;
  return {
    ...{ job, url, answers, hook, done },
    /** Sends one event, which has a minute of its own. */
    send: () => topic.send(eventsAt([sent++ * 60_000]).map((event) => ({ value: JSON.stringify(event) }))),
    /** Waits until the body of /healthz meets the condition, and gives it with the status codes of both probes. */
    async health(condition) {
      const probe = async () => {
        const [live, ready] = await Promise.all([fetch(`${url}/healthz`), fetch(`${url}/readyz`)]);
        const [body, other] = await Promise.all([live.json(), ready.json()]);
        return body.status === other.status && condition(body) && { ...body, live: live.status, ready: ready.status };
      };
      return Promise.race([done, until(probe, 50)]);
    },
    /** The value of the series whose labels hold this text. */
    async metric(name, labels = "") {
      const lines = (await (await fetch(`${url}/metrics`)).text()).split("\n");
      const line = lines.find((one) => one.startsWith(`rowcall_${name}{`) && one.includes(labels));
      return line && Number(line.split(" ").at(-1));
    },
  };
}
