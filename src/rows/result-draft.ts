import { hostname } from "node:os";
import type { Clock } from "../core/clock.js";
import { RowError } from "../core/errors.js";
import type { Json } from "../core/json.js";
import { REDACTED, redact, type Secrets } from "../core/secrets.js";
import { CallError, type CallStats, type HttpResponse, headerOf, type RequestContent } from "../http/exchange.js";
import { rawResponse } from "../http/request/raw.js";
import { responseJson } from "../http/response-json.js";
import { rowError } from "../http/rules/explain.js";
import type { Verdict } from "../http/rules/verdict.js";
import { placeOf } from "./place.js";
import type { RequestHasher } from "./request-hash.js";
import type { Result } from "./result.js";
import { type Context, printContext } from "./scope.js";
import type { Step } from "./step.js";
import type { Task } from "./task.js";

const WORKER = `${hostname()}:${process.pid}`;
/** Most results have no earlier responses and no typed columns, and share this. */
const NONE = Object.freeze({});

export interface DraftContext {
  secrets: Secrets;
  clock: Pick<Clock, "now">;
  /** Undefined where there is no request. */
  hasher?: RequestHasher | undefined;
  /** Takes the body that a rule has parsed, so that `columns` need not parse it again. */
  parsedBodies?: WeakMap<Result, Json> | undefined;
}

/** Fills in one row's result as its calls go on. Secrets are redacted from URLs, responses and errors. */
export class ResultDraft {
  private readonly startedAt: number;
  private readonly result: Result;
  private step: Step | undefined;
  private responses: Context["responses"];

  constructor(
    readonly task: Task,
    private readonly context: DraftContext,
  ) {
    const { id, partition, row } = task;
    this.startedAt = context.clock.now();
    this.result = {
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
      response_headers: NONE,
      response_body: "",
      response_base64: false,
      earlier_responses: NONE,
      error_kind: null,
      error: null,
      source_partition: partition,
      source_offset: row.offset,
      fetched_at: 0,
      worker: WORKER,
      revision: task.revision ?? 0,
      columns: task.columns ?? NONE,
      context: undefined,
      request_hash: undefined,
    };
  }

  /** The request and response fields describe the latest request. An earlier body moves to `earlier_responses`. */
  begin(step: Step): void {
    const { result } = this;
    // A request that `when` skipped has no status.
    if (this.step?.name && result.http_status !== null) {
      const head = { status: result.http_status, headers: result.response_headers };
      this.responses = { ...this.responses, [this.step.name]: head };
      result.earlier_responses = { ...result.earlier_responses, [this.step.name]: result.response_body };
      Object.assign(result, {
        method: "",
        url: "",
        http_status: null,
        response_headers: NONE,
        response_body: "",
        response_base64: false,
      });
    }
    this.step = step;
    this.context.parsedBodies?.delete(result);
  }

  /** The first request is rendered. Its hash is taken now, before a layer can change the request. */
  rendered(head: RequestContent | undefined, body: string | undefined): void {
    this.result.request_hash = this.context.hasher?.of(this.task, head, body);
  }

  requested({ method, origin, path }: RequestContent): void {
    this.result.method = method;
    this.result.url = this.context.secrets.scrub(origin + path);
  }

  /** Keeps the answer, where `text` is its body or undefined for binary. Throws a RowError if it is no success. */
  answered(response: HttpResponse, verdict: Verdict, text: string | undefined): void {
    const { result, context } = this;
    const { raw, columns } = this.step as Step;
    const succeeded = verdict.action === "ok";
    const scrub = (given: string): string => {
      const value = response.echoed ? redact(given, response.echoed) : given;
      return succeeded ? context.secrets.scrubData(value) : context.secrets.scrub(value);
    };
    const headers: Record<string, string> = {};
    for (const name in response.headers) {
      const value = headerOf(response, name);
      if (value !== undefined) headers[name] = name === "set-cookie" ? REDACTED : scrub(value);
    }
    result.http_status = response.status;
    result.response_headers = headers;
    result.response_base64 = text === undefined;
    result.response_body =
      text === undefined
        ? Buffer.from(scrub(response.body.toString("latin1")), "latin1").toString("base64")
        : scrub(text);
    if (raw) result.columns = { ...result.columns, ...rawResponse(response, scrub) };

    if (response.failure) throw response.failure;
    if (!succeeded) throw rowError(response, verdict, context.secrets);
    const { value } = response;
    // Columns read the stored text. That is another text if it held a secret, or is a part of a batch's.
    if (value?.body !== undefined && value.text === result.response_body) context.parsedBodies?.set(result, value.body);
    // A 204, or a 404 that counts as a success, has nothing to type.
    if (columns && response.status < 300 && response.status !== 204) {
      result.columns = { ...result.columns, ...columns.read(responseJson(text && result.response_body)) };
    }
  }

  succeeded(callStats: CallStats): Result {
    this.result.ok = true;
    return this.closed(callStats);
  }

  /** Takes the fields of a result from the answer log. Their secrets were removed before they were logged. */
  restored(logged: Partial<Result>, responses: Context["responses"]): Result {
    const { result } = this;
    const { attempts = 0, latency_ms: latencyMs = 0, columns } = logged;
    this.responses = responses;
    const own = { columns: columns ? { ...result.columns, ...columns } : result.columns };
    return Object.assign(this.closed({ attempts, latencyMs }), logged, own);
  }

  /** Anything but a RowError is not the row's failure, and is thrown on. */
  failed(error: unknown, callStats: CallStats): Result {
    if (!(error instanceof RowError)) throw error;
    const { result, task, step } = this;
    if (error instanceof CallError) result.http_status = error.details.status ?? null;
    const place = result.method ? undefined : placeOf(task.row);
    result.error_kind = error.kind;
    result.error = this.context.secrets
      .scrub(`${place ? `${place}: ` : ""}${step?.name ? `${step.name}: ` : ""}${error.message}`)
      .toWellFormed();
    return this.closed(callStats);
  }

  private closed({ attempts, latencyMs }: CallStats): Result {
    const { result, task, responses } = this;
    result.request_hash ??= this.context.hasher?.of(task);
    result.attempts = attempts;
    result.latency_ms = Math.round(latencyMs);
    result.duration_ms = Math.round(this.context.clock.now() - this.startedAt);
    result.fetched_at = Date.now();
    const { record, kept } = task;
    const schemaHeaders = task.row.damage?.headers;
    if (record || responses || schemaHeaders) result.context = printContext({ record, kept, responses, schemaHeaders });
    return result;
  }
}
