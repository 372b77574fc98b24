// The record of a finished row. Its key is the row's request_id. Its value has these lines, and then the response's body:
//
//   the digest of the settings, the request's hash, the status, the attempts, the latency and the duration
//   the method and the URL
//   the response's headers, as JSON
//   `Extras` as JSON, or nothing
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

export interface ResultSettings {
  /** A digest of the settings that shape a success, and one of those that can also cause a failure. */
  digests: { ok: string; failed: string };
  /** The columns that a response schema or raw mode adds. */
  responseColumns: string[];
  isList: boolean;
}

/** Calls only the rows that have no result in the log, and logs each new result before its row gives up the slot. */
export function withLoggedResults(
  call: Caller,
  log: AnswerLog,
  { digests, responseColumns, isList }: ResultSettings,
  context: DraftContext & { hasher: RequestHasher },
): Caller {
  const isPlain = !isList && responseColumns.length === 0;
  const printHeaders = headersPrinter();

  function add(task: Task, result: Result): void {
    const { ok, http_status: status, url, response_body: body } = result;
    const madeNoCall = status === null && result.attempts === 0;
    if (madeNoCall || (!ok && REFUSALS.includes(status ?? 0)) || url.includes("\n")) return;
    const counts = `${status ?? 0} ${result.attempts} ${result.latency_ms} ${result.duration_ms}`;
    const extras = ok && isPlain && !result.response_base64 ? "" : JSON.stringify(extrasOf(result));
    const lines = `${task.id}\n${ok ? digests.ok : digests.failed} ${result.request_hash} ${counts}\n${result.method} ${url}\n${printHeaders(result.response_headers)}\n${extras}\n`;
    if (body.length > JOINED_LENGTH) log.add("result", task, lines, body);
    else log.add("result", task, lines + body);
  }

  function extrasOf({ ok, error_kind, error, response_base64, earlier_responses, ...result }: Result): Extras {
    const columns: JsonObject = {};
    for (const name of responseColumns) if (name in result.columns) columns[name] = result.columns[name] ?? null;
    const responses = isList ? contextOf(result).responses : undefined;
    return { ok, error_kind, error, response_base64, earlier_responses, columns, responses };
  }

  function find(task: Task): Result | undefined {
    const value = task.refusal ? undefined : log.find(task.id)?.toString();
    if (value === undefined) return undefined;
    const lines = value.split("\n", 4);
    const [head = "", line = "", headers = "", extras = ""] = lines;
    const [digest, requestHash, ...counts] = head.split(" ");
    const { responses, ...own }: Partial<Extras> = extras ? JSON.parse(extras) : {};
    const { ok = true } = own;
    if (digest !== (ok ? digests.ok : digests.failed) || context.hasher.isOutdated(task, { ok, requestHash }))
      return undefined;
    const [status, attempts = 0, latency_ms = 0, duration_ms = 0] = counts.map(Number);
    const [method = ""] = line.split(" ", 1);
    log.countReused("results");
    return new ResultDraft(task, context).restored(
      {
        ...{ ...own, ok, http_status: status || null, attempts, latency_ms, duration_ms },
        ...{ method, url: line.slice(method.length + 1), response_headers: JSON.parse(headers) },
        response_body: value.slice(lines.join("\n").length + 1),
      },
      responses,
    );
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

/** Most responses have the headers of the one before, and comparing costs less than printing. */
function headersPrinter(): (headers: Record<string, string>) => string {
  let latest: { names: string[]; values: string[]; json: string } = { names: [], values: [], json: "{}" };
  const isLatest = (headers: Record<string, string>): boolean => {
    let at = 0;
    for (const name in headers) if (name !== latest.names[at] || headers[name] !== latest.values[at++]) return false;
    return at === latest.names.length;
  };
  return (headers) => {
    if (!isLatest(headers))
      latest = { names: Object.keys(headers), values: Object.values(headers), json: JSON.stringify(headers) };
    return latest.json;
  };
}
