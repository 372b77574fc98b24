import { messageOf } from "../../core/errors.js";
import { recentActivity, totals } from "../../monitor/activity.js";
import { failureReasons } from "../../monitor/failure-reasons.js";
import type { Activity, FailureReasons, Totals } from "../../monitor/page/snapshot.js";
import { createQueryable } from "../../plan/components.js";
import { type MarkStatus, markStatus } from "../../plan/marks.js";
import type { Plan } from "../../plan/plan.js";
import { ResultSchema } from "../../rows/result-schema.js";
import type { Position } from "../../sources/source.js";
import { EXIT } from "../exit-code.js";
import { printable } from "../output/printable.js";
import { withPlan } from "../with-plan.js";

type Status = Partial<
  Totals & Activity & MarkStatus & { lag: number; partitions: Position[]; failure_reasons: FailureReasons }
>;

/** Prints what it can read, and exits with 1 if there is a part that it cannot. */
export function status(file: string, flags: { json?: boolean }): Promise<number> {
  return withPlan(
    file,
    async (plan, { log }) => {
      let exitCode: number = EXIT.finished;
      const attempt = (part: string, read: (plan: Plan) => Promise<Status>): Promise<Status> =>
        read(plan).catch((error) => {
          log("error", `${part}: ${messageOf(error)}`);
          exitCode = EXIT.unfinished;
          return {};
        });
      const [lag, mark, results] = await Promise.all([
        attempt("Kafka", readLag),
        attempt("the mark", async () => (await markStatus(plan, log)) ?? {}),
        attempt("results", readCounts),
      ]);
      const all = { pipeline: plan.name, ...lag, ...mark, ...results };
      console.log(
        flags.json
          ? JSON.stringify(all)
          : printable(
              describe(all, await plan.source.partitionNames?.())
                .map(([label, text]) => `${label.padEnd(15)} ${text}`)
                .join("\n"),
            ),
      );
      return exitCode;
    },
    { makesNoCall: true },
  );
}

async function readLag(plan: Plan): Promise<Status> {
  const watcher = await plan.source.group?.watch();
  const partitions = await watcher?.positions().finally(() => watcher.close());
  return partitions ? { lag: partitions.reduce((sum, { lag }) => sum + lag, 0), partitions } : {};
}

async function readCounts(plan: Plan): Promise<Status> {
  if (!plan.sinks[0]?.isQueryable) return {};
  const sink = await createQueryable(plan, new ResultSchema());
  try {
    if (!(await sink.connect())) return { ok: 0, failed: 0, failures: {} };
    return { ...(await totals(sink)), ...(await recentActivity(sink)), failure_reasons: await failureReasons(sink) };
  } finally {
    await sink.close();
  }
}

function describe(status: Status & { pipeline: string }, names: Map<number, string> | undefined): [string, string][] {
  const { lag, partitions = [], ok, failed, failures = {}, rows_per_second, latency_p50_ms, latency_p99_ms } = status;
  const lines: [string, string][] = [["pipeline", status.pipeline]];
  if (status.mark !== undefined) lines.push(["mark", describeMark(status)]);
  if (lag !== undefined) lines.push(["lag", `${lag} rows`]);
  for (const one of partitions.filter((partition) => partition.lag > 0))
    lines.push([`  partition ${one.partition}`, `${one.lag}, from ${one.committed ?? "the start"} to ${one.end}`]);
  if (rows_per_second !== undefined) lines.push(["rate", `${rows_per_second} rows a second in the last minute`]);
  if (typeof latency_p50_ms === "number")
    lines.push(["latency", `${latency_p50_ms} ms, and ${latency_p99_ms} ms at the 99th percentile`]);
  if (ok !== undefined) lines.push(["results", `${ok} ok, ${failed} failed`]);
  for (const [kind, rows] of Object.entries(failures)) lines.push([`  ${kind}`, String(rows)]);
  lines.push(...describeReasons(status.failure_reasons));
  for (const [index, { at, partition, offset, error }] of (status.recent_failures ?? []).slice(0, 5).entries()) {
    const name = names?.get(partition);
    const place = name ? `${name}, row ${offset + 1}:` : `${partition}/${offset}`;
    lines.push([index === 0 ? "lately" : "", `${at} ${place} ${oneLine(error)}`]);
  }
  return lines;
}

function describeMark({ mark, why_no_mark }: Status): string {
  if (!mark) return `none, since ${why_no_mark}. The next load reads every row`;
  const { column, value, next_from, load } = mark;
  const next = next_from === null ? "looks at every row" : `reads from ${next_from}`;
  return `${column} ${value === null ? "has no value yet" : `= ${value}`}, by the load ${load}. The next load ${next}`;
}

function describeReasons(found: FailureReasons | undefined): [string, string][] {
  if (!found?.reasons.length) return [];
  return [
    ["reasons", `the commonest, of ${found.is_partial ? "the latest " : ""}${found.failed} failed`],
    ...found.reasons.flatMap(({ rows, reason, sample }): [string, string][] => [
      [`  ${rows}`, oneLine(reason)],
      ["", `  such as ${oneLine(sample.row)}${sample.error === reason ? "" : `: ${oneLine(sample.error)}`}`],
    ]),
  ];
}

function oneLine(text: string): string {
  return text.replace(/\s+/g, " ");
}
