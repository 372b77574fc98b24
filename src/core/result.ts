import type { ErrorKind } from "./errors.js";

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
  error_kind: ErrorKind | null;
  error: string | null;
  source_partition: number;
  source_offset: number;
  fetched_at: number;
  worker: string;
}

const OVERHEAD_BYTES = 600;

/** Roughly the memory that a result holds. */
export function sizeOf(result: Result): number {
  return result.input.length + result.response_body.length + result.url.length + OVERHEAD_BYTES;
}
