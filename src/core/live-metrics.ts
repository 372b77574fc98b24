/** A worker's current state. Components write it, and monitoring reads it. */
export class LiveMetrics {
  callsInFlight = 0;
  retries = 0;
  /** Results, pages and earlier responses that came from the answer log. */
  answersReused = 0;
  answerLogBytes = 0;
  /** Responses with status 429. */
  throttled = 0;
  /** The services that the worker is waiting for. */
  readonly outages = new Set<{ service: string }>();
  /** Breakers that have paused their origin. */
  readonly openCircuits = new Set<object>();
  onCallEnded: (latencyMs: number) => void = () => {};
  onBatchStored: (sink: string, tookMs: number) => void = () => {};
}
