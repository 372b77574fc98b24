import { hostname } from "node:os";
import type { Clock } from "../core/clock.js";
import { RowError } from "../core/errors.js";
import type { Result } from "../core/result.js";
import { REDACTED, type Secrets } from "../core/secrets.js";
import { fieldsOf, type Task } from "../core/task.js";
import { bodyText } from "./content.js";
import { CallError, type HttpResponse, headerOf, type Send, statusLine, type Tally, type Turn } from "./exchange.js";
import type { RequestBuilder } from "./request-builder.js";

/** Gives a result, failed or not. It rejects only when the row is abandoned, or the run cannot go on. */
export type Caller = (task: Task, turn: Turn) => Promise<Result>;

export interface Step {
  builder: RequestBuilder;
  send: Send;
}

/** With no step, rows are copied as they are. */
export function createCaller(step: Step | undefined, secrets: Secrets, clock: Clock): Caller {
  const worker = `${hostname()}:${process.pid}`;
  return async (task, turn) => {
    const { row } = task;
    const startedAt = clock.now();
    const tally: Tally = { attempts: 0, latencyMs: 0 };
    const result = blankResult(task, worker);
    try {
      if (task.refusal) throw task.refusal;
      const fields = fieldsOf(row);
      if (step) {
        const { method, origin, path, headers, body } = step.builder.build(fields, row.text, task.id);
        result.method = method;
        result.url = secrets.scrub(origin + path);
        const response = await step.send({ method, origin, path, headers, body, signal: turn.draining, turn, tally });
        const succeeded = response.status < 300;
        recordResponse(result, response, (text) => (succeeded ? secrets.scrubData(text) : secrets.scrub(text)));
        if (!succeeded) throw new RowError("http", statusLine(response));
      }
      result.ok = true;
    } catch (error) {
      if (!(error instanceof RowError)) throw error;
      if (error instanceof CallError) result.http_status = error.details.status ?? null;
      const where = row.line !== undefined && tally.attempts === 0 ? `line ${row.line}: ` : "";
      result.error_kind = error.kind;
      result.error = secrets.scrub(where + error.message).toWellFormed();
    }
    result.attempts = tally.attempts;
    result.latency_ms = Math.round(tally.latencyMs);
    result.duration_ms = Math.round(clock.now() - startedAt);
    result.fetched_at = Date.now();
    return result;
  };
}

function blankResult({ id, partition, row }: Task, worker: string): Result {
  return {
    request_id: id,
    ok: false,
    http_status: null,
    attempts: 0,
    latency_ms: 0,
    duration_ms: 0,
    input: row.text,
    input_base64: row.damage?.base64 ?? false,
    method: "",
    url: "",
    response_headers: {},
    response_body: "",
    response_base64: false,
    error_kind: null,
    error: null,
    source_partition: partition,
    source_offset: row.offset,
    fetched_at: 0,
    worker,
  };
}

function recordResponse(result: Result, response: HttpResponse, scrub: (text: string) => string): void {
  const text = bodyText(response);
  result.http_status = response.status;
  result.response_base64 = text === undefined;
  result.response_body = text === undefined ? response.body.toString("base64") : scrub(text);
  for (const name in response.headers) {
    result.response_headers[name] = name === "set-cookie" ? REDACTED : scrub(headerOf(response, name) ?? "");
  }
}
