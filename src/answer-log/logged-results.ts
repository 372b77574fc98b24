// The entry of a finished row. Its key is the row's Idempotency-Key. Its value has these lines, and then the response's body:
//
//   `Shared`, as JSON
//   the request's hash, the latency, the duration and the URL, with spaces between them
//
// These are fields of the result, so secrets have been removed from them already.

import type { JsonObject } from "../core/json.js";
import type { RequestHasher } from "../rows/request-hash.js";
import type { Result } from "../rows/result.js";
import { type DraftContext, ResultDraft } from "../rows/result-draft.js";
import { type Context, contextOf } from "../rows/scope.js";
import type { Caller } from "../rows/step.js";
import type { Task } from "../rows/task.js";
import type { AnswerLog } from "./answer-log.js";

/** The next run may have other credentials, which no digest shows. */
const REFUSALS = [401, 403, 407];
/** A longer body is encoded by itself, since joining it to the lines would copy it. */
const JOINED_LENGTH = 1000;

/** What a success with one request, a text body and no response schema lacks. */
type Extras = Pick<Result, "ok" | "error_kind" | "error" | "response_base64" | "earlier_responses" | "columns"> &
  Pick<Context, "responses">;

type Shared = [
  settings: string,
  method: string,
  status: number | null,
  attempts: number,
  headers: Record<string, string>,
  extras?: Extras,
];

export interface ResultSettings {
  /** A digest of the settings that shape a success, and one of those that can also cause a failure. */
  digests: { ok: string; failed: string };
  /** The columns that a response schema or raw mode adds. */
  responseColumns: string[];
  isList: boolean;
  /** False where the next run is meant to call a failed row again. */
  logsFailures: boolean;
}

/** Calls only the rows that have no result in the log, and logs each new result before its row gives up the slot. */
export function withLoggedResults(
  call: Caller,
  log: AnswerLog,
  { digests, responseColumns, isList, logsFailures }: ResultSettings,
  context: DraftContext & { hasher: RequestHasher },
): Caller {
  const isPlain = !isList && responseColumns.length === 0;
  const printShared = sharedPrinter(digests);

  function add(task: Task, result: Result): void {
    const { ok, http_status: status, url, response_body: body } = result;
    const madeNoCall = status === null && result.attempts === 0;
    if (madeNoCall || (!ok && (!logsFailures || REFUSALS.includes(status ?? 0))) || url.includes("\n")) return;
    const common = printShared(result, ok && isPlain && !result.response_base64 ? undefined : extrasOf(result));
    const line = `${result.request_hash} ${result.latency_ms} ${result.duration_ms} ${url}\n`;
    const rest = body.length > JOINED_LENGTH ? body : undefined;
    const text = rest === undefined ? line + body : line;
    log.add("result", { partition: task.partition, offset: task.row.offset, key: keyOf(task), common, text, rest });
  }

  function extrasOf({ ok, error_kind, error, response_base64, earlier_responses, ...result }: Result): Extras {
    const columns: JsonObject = {};
    for (const name of responseColumns) if (name in result.columns) columns[name] = result.columns[name] ?? null;
    const responses = isList ? contextOf(result).responses : undefined;
    return { ok, error_kind, error, response_base64, earlier_responses, columns, responses };
  }

  function find(task: Task): Result | undefined {
    const value = task.refusal ? undefined : log.find(keyOf(task))?.toString();
    if (value === undefined) return undefined;
    const [first = "", second = ""] = value.split("\n", 2);
    const [requestHash, latency, duration, ...url] = second.split(" ");
    const [digest, method, http_status, attempts, response_headers, extras] = JSON.parse(first) as Shared;
    const { responses, ok = true, ...others }: Partial<Extras> = extras ?? {};
    if (digest !== (ok ? digests.ok : digests.failed) || context.hasher.isOutdated(task, { ok, requestHash }))
      return undefined;
    log.countReused("results");
    const logged = {
      ...{ ...others, ok, method, http_status, attempts, response_headers },
      ...{ url: url.join(" "), latency_ms: Number(latency), duration_ms: Number(duration) },
      response_body: value.slice(first.length + second.length + 2),
    };
    return new ResultDraft(task, context).restored(logged, responses);
  }

  function withoutLogged(tasks: Task[], finish: (task: Task, result: Result) => void): Task[] {
    return tasks.filter((task) => {
      const result = find(task);
      if (result) finish(task, result);
      return !result;
    });
  }

  return (tasks, slot, finish) => {
    const rest = log.hasInherited ? withoutLogged(tasks, finish) : tasks;
    if (rest.length === 0) return Promise.resolve();
    return call(rest, slot, (task, result) => {
      add(task, result);
      finish(task, result);
    });
  };
}

/** Each refresh of a row has a key of its own, so it never finds the answer of an earlier one. */
function keyOf({ id, key }: Task): string {
  return key ?? id;
}

/** Most results have the `Shared` of the one before, and comparing costs less than printing. */
function sharedPrinter(digests: ResultSettings["digests"]): (result: Result, extras: Extras | undefined) => string {
  let latest: { result: Result; names: string[]; values: string[]; line: string } | undefined;
  function isLatest({ method, http_status, attempts, response_headers: headers }: Result): boolean {
    if (!latest) return false;
    const { result, names, values } = latest;
    if (method !== result.method || http_status !== result.http_status || attempts !== result.attempts) return false;
    let at = 0;
    for (const name in headers) if (name !== names[at] || headers[name] !== values[at++]) return false;
    return at === names.length;
  }
  return (result, extras) => {
    if (latest && !extras && isLatest(result)) return latest.line;
    const { ok, method, http_status, attempts, response_headers: headers } = result;
    const shared: Shared = [ok ? digests.ok : digests.failed, method, http_status, attempts, headers];
    const line = `${JSON.stringify(extras ? [...shared, extras] : shared)}\n`;
    latest = extras ? undefined : { result, names: Object.keys(headers), values: Object.values(headers), line };
    return line;
  };
}
