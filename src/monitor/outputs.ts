// The state of a worker's outputs, which are its sinks and its reports. Health and metrics both show it from here.

import type { Tally } from "../core/live-metrics.js";
import type { WorkerView } from "./worker-view.js";

export interface Output {
  /** A sink's description, or a step of reporting. */
  name: string;
  up: boolean;
  tally: Tally;
}

export function sinksOf({ metrics }: WorkerView): (Output & { waitingRows: number })[] {
  const away = new Set([...metrics.outages].map(({ service }) => service));
  return [...metrics.sinks].map(([name, tally]) => {
    const { isFailing, unstoredRows } = tally.writer;
    return { name, tally, up: !isFailing && !away.has(name), waitingRows: unstoredRows };
  });
}

/** Empty unless this worker writes the group's reports. */
export function reportStepsOf({ metrics, clock }: WorkerView): (Output & { lateSeconds: number })[] {
  return Object.entries(metrics.reports).flatMap(([name, tally]) => {
    const { duty, isLatestRefused } = tally;
    if (!duty) return [];
    const lateSeconds = Math.max(0, Math.round(clock.now() - duty.dueAt) / 1000);
    return { name, tally, up: !duty.isFailing && !isLatestRefused, lateSeconds };
  });
}

/** The services that rows are waiting for. */
export function awaitedByRows(worker: WorkerView): string[] {
  const sinks = sinksOf(worker).flatMap(({ name, up }) => (up ? [] : name));
  return [...new Set([...[...worker.metrics.outages].map(({ service }) => service), ...sinks])];
}

/** The services that rows or reports are waiting for, with secrets removed. */
export function awaited(worker: WorkerView): string[] {
  const reports = Object.values(worker.metrics.reports).flatMap(({ duty }) => (duty?.isFailing ? duty.service : []));
  return [...new Set([...awaitedByRows(worker), ...reports].map(worker.scrub))];
}
