import { messageOf } from "./errors.js";

/** How one sink, or one step of reporting, has fared since the worker started. */
export class Tally {
  /** Rows stored, or reports written or posted. */
  done = 0;
  errors = 0;
  /** In milliseconds since 1970. */
  lastSuccessAt: number | undefined;
  /** May hold a secret. */
  lastError: string | undefined;

  succeeded(count = 1): void {
    this.done += count;
    this.lastSuccessAt = Date.now();
  }

  failed(error: unknown): void {
    this.errors++;
    this.lastError = messageOf(error);
  }
}

class SinkTally extends Tally {
  writer = { unstoredRows: 0, isFailing: false };
}

/** Writing the reports, or posting them. */
export class ReportTally extends Tally {
  /** Set while this worker does the step for its group. `dueAt` is when its oldest open round was due, by the run's clock. */
  duty: { service: string; isFailing: boolean; dueAt: number } | undefined;
  /** Reports that the URL has refused for good. */
  refused = 0;
  isLatestRefused = false;
}

/** A worker's current state. Components write it, and monitoring reads it. */
export class LiveMetrics {
  callsInFlight = 0;
  /** Calls that wait for room in a rate limit. */
  callsRateLimited = 0;
  retries = 0;
  /** Results, pages and earlier responses that came from the answer log. */
  answersReused = 0;
  answerLogBytes = 0;
  /** Responses with status 429. */
  throttled = 0;
  /** The services that the worker's rows are waiting for. No row waits for a report, so reports are never among them. */
  readonly outages = new Set<{ service: string }>();
  /** Breakers that have paused their origin. */
  readonly openCircuits = new Set<object>();
  /** By the sink's description. */
  readonly sinks = new Map<string, SinkTally>();
  readonly reports = { write: new ReportTally(), post: new ReportTally() };
  onCallEnded: (latencyMs: number) => void = () => {};
  onBatchStored: (sink: string, tookMs: number) => void = () => {};

  /** A sink that is opened again, as for a new schema, keeps its counts. */
  watchSink(description: string, writer: SinkTally["writer"]): void {
    const tally = this.sinks.get(description) ?? new SinkTally();
    tally.writer = writer;
    this.sinks.set(description, tally);
  }
}
