import { MARKER_KEY } from "../../clients/object-store/marker.js";
import { createStore } from "../../clients/object-store/open-store.js";
import { describeStore } from "../../clients/object-store/options.js";
import { withoutSecrets } from "../../config/find-secrets.js";
import { readTls } from "../../config/tls.js";
import { spellDuration } from "../../config/values.js";
import { messageOf, UsageError } from "../../core/errors.js";
import { type Json, printJson } from "../../core/json.js";
import type { Runtime } from "../../core/runtime.js";
import { tokenUrlOf } from "../../http/auth/index.js";
import { reach } from "../../http/transport/reach.js";
import { createSource, sinkContext } from "../../plan/components.js";
import { describeGroup } from "../../plan/new-group.js";
import type { Plan, PlannedRequest } from "../../plan/plan.js";
import { warnOfRetention } from "../../plan/retention.js";
import { checkSource } from "../../plan/source-check.js";
import { columnsNamed } from "../../report/columns.js";
import type { Queryable } from "../../sinks/sink.js";
import { clickhouseType } from "../../types/clickhouse-type.js";
import type { Field } from "../../types/type.js";
import { EXIT } from "../exit-code.js";
import { withPlan } from "../with-plan.js";

const LABEL_WIDTH = 18;

export function check(file: string, flags: { connect?: boolean }): Promise<number> {
  return withPlan(file, async (plan, runtime) => {
    const print = (label: string, text: string): void =>
      console.log(plan.secrets.scrub(`${label.padEnd(LABEL_WIDTH)}${text}`));
    if (!flags.connect && plan.expressions.all.length > 0 && plan.source.isReadable?.()) {
      // The columns of a local file are at hand, so a wrong name needs no --connect to be found.
      const source = await createSource(plan, { toEnd: true }, runtime);
      checkSource(plan, await source.open().finally(() => source.close()), runtime);
    }
    // This reads each private key, so a bad one needs no --connect to be found.
    for (const { options } of plan.requests) tokenUrlOf(options.auth, plan);
    for (const [label, text] of describe(plan)) print(label, text);
    if (!flags.connect) return EXIT.finished;

    let exitCode: number = EXIT.finished;
    console.log();
    for (const [name, attempt] of connections(plan, runtime)) {
      try {
        print("ok", `${name}: ${await attempt()}`);
      } catch (error) {
        console.error(plan.secrets.scrub(`${"failed".padEnd(LABEL_WIDTH)}${name}: ${messageOf(error)}`));
        exitCode = Math.max(exitCode, error instanceof UsageError ? EXIT.usage : EXIT.unfinished);
      }
    }
    return exitCode;
  });
}

function describe(plan: Plan): [string, string][] {
  const { source, requests, sinks, report, checkpoint, concurrency, id, key } = plan;
  const lines: [string, string][] = [["pipeline", plan.name], ...source.describe()];
  for (const field of plan.resultSchema.rowFields) lines.push(["  column", describeColumn(field)]);
  const { fields, where, columns } = plan.expressions;
  for (const { name, expression } of fields) lines.push(["field", `${name} = ${expression.source}`]);
  if (where) lines.push(["where", where.source]);
  if (requests.length === 0) lines.push(["request", "none: rows are copied"]);
  for (const request of requests) lines.push(...describeRequest(request, plan));
  if (columns?.each) lines.push(["each", columns.each.source]);
  for (const [at, field] of plan.resultSchema.computed.entries())
    lines.push(["column", `${describeColumn(field)} = ${columns?.list[at]?.expression.source ?? "item"}`]);
  lines.push(
    ["one call", id ? `for each ${id.join(", ")}` : "for each row"],
    ["concurrency", concurrency.auto ? `auto, up to ${concurrency.limit}` : `${concurrency.limit} for each partition`],
    ["order", key ? `key (${key.join(", ")})` : plan.order],
    ["checkpoint", `${checkpoint.rows} rows or ${checkpoint.interval} ms`],
    ...sinks.map((sink): [string, string] => ["sink", sink.description]),
  );
  if (plan.refresh?.changed) lines.push(["refresh", "a row that has changed"]);
  if (plan.refresh?.after) lines.push(["refresh", `a result that is ${spellDuration(plan.refresh.after)} old`]);
  if (plan.retention)
    lines.push(["retention", `ClickHouse deletes each result after ${spellDuration(plan.retention)}`]);
  if (report)
    lines.push(["report", `by ${report.time_field}, named in ${report.time_zone}, to ${describeStore(report.to)}`]);
  if (report?.url) lines.push(["  posted to", new URL(report.url).origin]);
  return lines;
}

function describeColumn({ name, type }: Field): string {
  return `${name} ${clickhouseType(type, true)}`;
}

function describeRequest({ options, columns }: PlannedRequest, { secrets }: Plan): [string, string][] {
  const { name, method, url, raw, headers, middleware, ...others } = withoutSecrets(options, secrets);
  const settings: [string, unknown][] = [
    ...Object.entries(headers).map(([header, value]): [string, unknown] => ["header", `${header}: ${value}`]),
    ...middleware.map(({ type, ...rest }): [string, unknown] => [type, rest]),
    ...Object.entries(others).filter(([, value]) => value !== undefined),
    ...(columns?.fields ?? []).map((field): [string, unknown] => ["column", describeColumn(field)]),
  ];
  return [
    ["request", `${name ? `${name}: ` : ""}${raw ? "as each row spells it out" : `${method} ${url}`}`],
    ...settings.map(([label, value]): [string, string] => [
      `  ${label}`,
      typeof value === "string" ? value : printJson(value as Json),
    ]),
  ];
}

/** None of these makes a call, gets a token, joins a group or makes a table. */
function connections(plan: Plan, runtime: Runtime): Map<string, () => Promise<string>> {
  const attempts = new Map<string, () => Promise<string>>();
  let { resultSchema } = plan;
  attempts.set("source", async () => {
    const source = await createSource(plan, { toEnd: true }, runtime);
    try {
      const facts = await source.open();
      resultSchema = checkSource(plan, facts, runtime).resultSchema;
      await source.verify?.();
      await warnOfRetention(plan, runtime.log);
      const group = await source.beginGroup?.(true, new AbortController().signal);
      return group ? `${facts.description}. ${describeGroup(plan, group)}` : facts.description;
    } finally {
      await source.close();
    }
  });
  for (const { options, builder, tls } of plan.requests) {
    const { name, auth } = options;
    const { origin } = builder;
    const tokenUrl = tokenUrlOf(auth, plan);
    const tokenTls = auth && "tls" in auth && auth.tls ? readTls(auth.tls, plan.baseDir) : tls;
    if (origin) attempts.set(`api ${name ?? ""}`.trim(), () => reach(origin, tls));
    if (tokenUrl) attempts.set(`tokens ${name ?? ""}`.trim(), () => reach(new URL(tokenUrl).origin, tokenTls));
  }
  const toBeMade = (description: string, exists: boolean): string =>
    `${description}${exists ? "" : ", which the first run will make"}`;
  const reportGrants = async ({ connection, table }: Queryable): Promise<Map<string, string[]>> => {
    if (!plan.report) return new Map();
    const { Events } = await import("../../report/events.js");
    // A topic's schema may come only with its first record.
    const named = resultSchema.row ? columnsNamed(resultSchema, plan.report) : plan.report;
    return new Events(connection, table, named).grants();
  };
  for (const [index, planned] of plan.sinks.entries()) {
    attempts.set(plan.sinks.length > 1 ? `sink ${index + 1}` : "sink", async () => {
      const run = { retentionMs: plan.retention, ...(index === 0 && { otherGrants: reportGrants }) };
      const sink = await planned.create({ ...sinkContext(plan, resultSchema, runtime.log), run });
      try {
        const exists = await sink.connect();
        await sink.verify?.();
        return toBeMade(sink.description, exists);
      } finally {
        await sink.close();
      }
    });
  }
  const { report } = plan;
  if (report?.url) attempts.set("report's URL", () => reach(new URL(report.url ?? "").origin, undefined));
  if (report) {
    attempts.set("report", async () => {
      const store = await createStore(report.to);
      return toBeMade(store.description, await store.verify({ existing: MARKER_KEY }).finally(() => store.close()));
    });
  }
  return attempts;
}
