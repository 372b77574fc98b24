import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { withoutSecrets } from "../config/find-secrets.js";
import { messageOf, UsageError } from "../core/errors.js";
import { type Json, printJson } from "../core/json.js";
import type { Runtime } from "../core/runtime.js";
import { checkColumns, createSink, createSource } from "../plan/components.js";
import type { Plan } from "../plan/plan.js";
import { describeLocation } from "../sinks/clickhouse/location.js";
import { EXIT } from "./exit-code.js";
import { withPlan } from "./with-plan.js";

const CONNECT_TIMEOUT_MS = 10_000;

export function check(file: string, flags: { connect?: boolean }): Promise<number> {
  return withPlan(file, async (plan, runtime) => {
    const print = (label: string, text: string): void => console.log(plan.secrets.scrub(`${label.padEnd(13)}${text}`));
    for (const [label, text] of describe(plan)) print(label, text);
    if (!flags.connect) return EXIT.finished;

    let exitCode: number = EXIT.finished;
    console.log();
    for (const [name, attempt] of connections(plan, runtime)) {
      try {
        print("ok", `${name}: ${await attempt()}`);
      } catch (error) {
        console.error(plan.secrets.scrub(`${"failed".padEnd(13)}${name}: ${messageOf(error)}`));
        exitCode = Math.max(exitCode, error instanceof UsageError ? EXIT.usage : EXIT.unfinished);
      }
    }
    return exitCode;
  });
}

function describe(plan: Plan): [string, string][] {
  const { source, request, sink, checkpoint, id, key } = plan;
  const lines: [string, string][] = [["pipeline", plan.name]];
  if (source.type === "file") {
    lines.push(["source", `${source.format} file ${source.path}`]);
  } else {
    const security = `${source.tls ? ", TLS" : ""}${source.sasl ? `, SASL ${source.sasl.mechanism}` : ""}`;
    lines.push([
      "source",
      `Kafka topic ${source.topic} at ${source.brokers.join(",")}, group ${source.group}${security}`,
    ]);
  }
  if (request) {
    const { method, url, headers, body, timeout, middleware, circuit_breaker } = withoutSecrets(
      request.options,
      plan.secrets,
    );
    lines.push(["request", `${method} ${url}`]);
    for (const [name, value] of Object.entries(headers)) lines.push(["  header", `${name}: ${value}`]);
    if (body !== undefined) lines.push(["  body", printJson(body)]);
    lines.push(["  timeout", `${timeout} ms`]);
    for (const { type, ...options } of middleware) lines.push([`  ${type}`, printJson(options as Json)]);
    lines.push(["  breaker", circuit_breaker ? printJson(circuit_breaker) : "off"]);
  } else {
    lines.push(["request", "none: rows are copied"]);
  }
  lines.push(
    ["one call", id ? `for each ${id.join(", ")}` : "for each row"],
    ["concurrency", `${plan.order === "partition" ? 1 : plan.concurrency} for each partition`],
    ["order", key ? `key (${key.join(", ")})` : plan.order],
    ["checkpoint", `${checkpoint.rows} rows or ${checkpoint.interval} ms`],
    ["sink", `${sink.table.name} on ${describeLocation(sink.location)}`],
  );
  return lines;
}

/** None of these makes a call, joins a group or makes a table. */
function connections(plan: Plan, runtime: Runtime): Map<string, () => Promise<string>> {
  const attempts = new Map<string, () => Promise<string>>();
  attempts.set("source", async () => {
    const source = await createSource(plan, true, runtime);
    const facts = await source.open().finally(() => source.close());
    checkColumns(plan, facts, runtime);
    return facts.description;
  });
  const origin = plan.request?.builder.origin;
  if (origin) attempts.set("api", () => reach(origin));
  attempts.set("sink", async () => {
    const sink = await createSink(plan);
    const exists = await sink.connect().finally(() => sink.close());
    return `${sink.description}${exists ? "" : ", which the first run will make"}`;
  });
  return attempts;
}

function reach(origin: string): Promise<string> {
  const { protocol, hostname, port } = new URL(origin);
  const host = hostname.replace(/^\[|\]$/g, "");
  return new Promise((resolve, reject) => {
    const reached = (): void => {
      socket.destroy();
      resolve(`${origin} accepts connections`);
    };
    const servername = /^[\d.]+$|:/.test(host) ? undefined : host;
    const socket =
      protocol === "https:"
        ? connectTls({ host, servername, port: Number(port || 443) }, reached)
        : connect({ host, port: Number(port || 80) }, reached);
    socket.on("error", (error) => reject(new Error(`cannot reach ${origin}: ${messageOf(error)}`)));
    socket.setTimeout(CONNECT_TIMEOUT_MS, () => socket.destroy(new Error("no connection in time")));
  });
}
