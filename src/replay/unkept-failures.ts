import { counted } from "../core/counts.js";
import type { Log } from "../core/runtime.js";
import { placeOf } from "../rows/place.js";
import type { Result } from "../rows/result.js";
import type { Task } from "../rows/task.js";

/** So many failures are shown in an hour. */
const MAX_SHOWN = 5;
const SHOWN_MS = 3_600_000;
const MAX_ANSWER_LENGTH = 2000;

/** A failure replaces no success, so no later command can show why such a call failed. The replay or the refresh has to say it. */
export class UnkeptFailures {
  private count = 0;
  private shown = { since: Date.now(), count: 0 };
  /** By request_id, the places of the rows that have a success and are being called again. */
  private readonly places = new Map<string, string>();

  constructor(private readonly log: Log) {}

  readonly calledAgain = ({ id, row, partition }: Task): void => {
    this.places.set(id, placeOf(row) ?? `partition ${partition}, offset ${row.offset}`);
  };

  finished(results: Result[]): void {
    for (const result of this.places.size > 0 ? results : []) {
      const { ok, request_id, method, url, error } = result;
      const place = this.places.get(request_id);
      if (!this.places.delete(request_id) || ok) continue;
      // A worker of a topic runs for months.
      if (Date.now() - this.shown.since > SHOWN_MS) this.shown = { since: Date.now(), count: 0 };
      this.count++;
      if (++this.shown.count > MAX_SHOWN) continue;
      const reason = `${method ? `${method} ${url}: ` : ""}${error}${paidAnswer(result)}`;
      this.log("warn", `${place} failed, and keeps its earlier result: ${reason}`);
    }
  }

  /** For a replay. A run's closing advice counts its failed refreshes. */
  conclude(): void {
    if (this.count === 0) return;
    const shown = this.count > MAX_SHOWN ? `The first ${MAX_SHOWN} reasons are above` : "See above for why";
    this.log(
      "warn",
      `${counted(this.count, "row")} failed in this replay after an earlier success. The earlier results stay, so "rowcall results --failed" ` +
        `and an export do not show these failures. ${shown}.`,
    );
  }
}

/** With the answer in hand, the user can correct the column without paying for another call. */
function paidAnswer({ error_kind, response_body, response_base64 }: Result): string {
  if (error_kind !== "column" || response_base64 || !response_body) return "";
  const cut = response_body.length > MAX_ANSWER_LENGTH ? "…" : "";
  return `\n  The answer, which is not kept: ${response_body.slice(0, MAX_ANSWER_LENGTH)}${cut}`;
}
