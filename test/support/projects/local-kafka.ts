import { join } from "node:path";
import { vi } from "vitest";
import { CLICKHOUSE_URL } from "../clickhouse.js";
import { localProject } from "../run.js";

/** Like `kafkaProject`, in this process. */
export function localKafkaProject(topic, api, { source = {}, ...config } = {}) {
  return localProject({
    source: { type: "kafka", brokers: topic.brokers, topic: topic.name, ...source },
    request: { url: `${api.url}/rows/{id}`, timeout: "10m" },
    sinks: [{ type: "clickhouse", url: CLICKHOUSE_URL }],
    checkpoint: { interval: "50ms" },
    ...config,
  });
}

/** The messages that a local project has logged at a level. */
export function logged(job, level) {
  return job.logs.filter((line) => line.level === level).map(({ message }) => message);
}

/** Runs a command on a local project's config, in this process. Gives its exit code, and all that it printed. */
export async function commandOn(job, command, flags = {}, changes = {}) {
  job.write("pipeline.json", { ...job.config, ...changes });
  const lines = [];
  const spies = ["log", "error"].map((name) => vi.spyOn(console, name).mockImplementation((line) => lines.push(line)));
  try {
    return { code: await command(join(job.dir, "pipeline.json"), flags), output: lines.join("\n") };
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
}
