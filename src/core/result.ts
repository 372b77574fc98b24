import type { ErrorKind } from "./errors.js";
import type { JsonObject } from "./json.js";

/** The fields of schemas/result.avsc, which documents each of them. */
export interface Result {
  request_id: string;
  ok: boolean;
  http_status: number | null;
  attempts: number;
  latency_ms: number;
  duration_ms: number;
  input: string;
  input_base64: boolean;
  method: string;
  url: string;
  response_headers: Record<string, string>;
  response_body: string;
  response_base64: boolean;
  earlier_responses: Record<string, string>;
  error_kind: ErrorKind | null;
  error: string | null;
  source_partition: number;
  source_offset: number;
  fetched_at: number;
  worker: string;
  /** What a response schema or raw mode adds, by column. */
  columns: JsonObject;
}

const OVERHEAD_BYTES = 600;

/** Roughly the memory that a result holds. */
export function sizeOf(result: Result): number {
  let bytes = result.input.length + result.url.length + OVERHEAD_BYTES;
  for (const name in result.earlier_responses) bytes += result.earlier_responses[name]?.length ?? 0;
  // Typed columns hold the body a second time.
  return bytes + result.response_body.length * (Object.keys(result.columns).length > 0 ? 2 : 1);
}
