// `refresh` keeps each id's result up to date with its latest row. actors/refresh-ledger.ts asks this class about each row.
//
//   row-order.ts, last-rows.ts  say which of the rows that share an id is the latest
//   stored-results.ts           asks the leading sink what it holds
//   state.ts                    is what a result stores for all this

import type { Runtime } from "../core/runtime.js";
import { IdMarks } from "../leftovers/id-marks.js";
import { isAnswered } from "../rows/computed-columns.js";
import { Digest } from "../rows/digest.js";
import { requestId } from "../rows/identify.js";
import type { RequestHasher } from "../rows/request-hash.js";
import type { Result } from "../rows/result.js";
import type { Row } from "../rows/row.js";
import { contextOf, printContext, rowOfResult } from "../rows/scope.js";
import type { Caller } from "../rows/step.js";
import type { Task } from "../rows/task.js";
import type { StoredVersion } from "../sinks/stored-versions.js";
import type { RefreshOptions } from "./options.js";
import { advanced, type RowOrder } from "./row-order.js";
import { contextWith, FORMAT, failedRefreshOf, type Place, rowDigest, stateOf } from "./state.js";
import type { StoredResult, StoredResults } from "./stored-results.js";

const DAY_MS = 86_400_000;
const DECIDED = 1;

/** A summary has these only under `refresh`. */
export interface RefreshCounts {
  /** Those of `ok` that were called again, and replaced a result. */
  refreshed: number;
  /** Those of `skipped` whose new values were stored with the earlier response. */
  updated: number;
  /** Those of `failed` that keep their earlier success. */
  failed_refreshes: number;
}

export interface ReplayRule {
  revision: number;
  force: boolean;
  /** Replaces the rule for which stored rows are called again. A row with no result is then not called. */
  wants?(task: Task, stored: StoredVersion): boolean;
}

export interface RefreshContext extends Runtime {
  options: RefreshOptions;
  stored: StoredResults;
  order: RowOrder;
  counts: RefreshCounts;
  identify(partition: number, row: Row): Task;
  /** A pipeline has one of these two: the first if it makes a request. */
  hasher: RequestHasher | undefined;
  copy: ((task: Task) => Result) | undefined;
  /** Computes the config's `columns` anew. */
  fill(task: Task, result: Result): Result;
  /** With `isRetry`, a run is replaying the refreshes that have failed. */
  replay?: (ReplayRule & { isDry?: boolean; isRetry?: boolean }) | undefined;
}

/** `revise` needs the stored result in hand, and may still end in a call. */
export type Verdict = "call" | "revise" | "keep";

/** A row on its way to replacing a result, or to being the first. */
interface Attempt {
  stored: StoredResult | undefined;
  place: Place | undefined;
  /** The row gets another answer, whatever its request. */
  isDue: boolean;
  /** The current result, where the leading sink has lost it. With `isRestored`, storing it again is all that the row needs. */
  lost: Result | undefined;
  isRestored: boolean;
  /** The row's outcome, where that needs no call. */
  outcome?: Result;
}

export class Refresher {
  readonly order: RowOrder;
  readonly stored: StoredResults;
  private readonly attempts = new WeakMap<Task, Attempt>();
  /** By a row's outcome: what is stored for it where that is another result, and what it counts as. */
  private readonly outcomes = new WeakMap<Result, { kept?: Result; countsAs?: keyof RefreshCounts }>();
  /** Where rows tie: the ids that a row of this run has decided. */
  private readonly decided: IdMarks | undefined;
  private hasWarnedOfTies = false;

  constructor(private readonly context: RefreshContext) {
    this.order = context.order;
    this.stored = context.stored;
    this.decided = context.order.hasTies ? new IdMarks() : undefined;
  }

  /** What a row needs. The row must be typed, and hold the claim on its id. `lost` was read from a following sink. */
  judge(task: Task, place: Place | undefined, stored: StoredResult | undefined, lost?: Result): Verdict {
    const { order, decided } = this;
    const { replay, options, clock } = this.context;
    const before = stored && order.placeOfStored(stored, place);
    const lead = stored ? order.compare(place, before) : 1;
    const isTied = !!stored && lead === 0 && !!decided?.get(task.id);
    if (isTied && stored.state && !stored.hasFailedRefresh) this.tied(task, stored.state.row);
    const decides = lead >= 0 && !isTied;
    const isDue =
      decides && !!stored && (replay ? this.isReplayed(task, stored, replay) : this.isTooOld(stored.fetchedAt));
    // A replay that fills a gap in a topic brings records that no run has seen.
    const isCompared = decides && options.changed && (!replay || (lead > 0 && !replay.wants));

    let verdict: Verdict = "keep";
    if (!stored) verdict = replay?.wants ? "keep" : "call";
    else if (isDue) verdict = this.mayNeedNoCall(task, stored) ? "revise" : "call";
    else if (isCompared) verdict = this.compare(task, stored, lead > 0);
    if (verdict === "revise" && replay?.isDry) return isDue ? "call" : "keep";
    if (verdict === "keep" && decides) decided?.set(task.id, DECIDED);
    if (verdict === "keep" && !lost) return verdict;

    const isRestored = verdict === "keep";
    this.attempts.set(task, { stored, place: isRestored ? before : advanced(place, before), isDue, lost, isRestored });
    task.revision = this.nextRevision(stored);
    if (stored) task.freshSince = clock.now();
    return isRestored ? "revise" : verdict;
  }

  /** Another row with the same id has decided, and `row` is that row's digest. */
  tied(task: Task, row: string): void {
    if (this.hasWarnedOfTies || !this.context.options.changed || digestOf(task) === row) return;
    this.hasWarnedOfTies = true;
    this.context.log(
      "warn",
      'rows that share an "id" have different values, and nothing says which is the latest. The first that a run reads decides ' +
        "the result, so a run that reads them in another order pays again. Have the source give one row for each id.",
    );
  }

  /** Finishes the verdict `revise`. Gives what to store for the row, or undefined if the row goes on as a call. */
  revise(task: Task, current: Result): Result | undefined {
    const { copy, replay, options } = this.context;
    const attempt = this.attempts.get(task) as Attempt;
    if (attempt.isRestored) return this.keeping(task, current);
    const isChanged = digestOf(task) !== stateOf(current).row;
    const settle = (outcome: Result): undefined => {
      attempt.outcome =
        outcome.ok || !current.ok ? this.replacing(task, outcome) : this.keeping(task, current, outcome);
    };
    if (copy && (isChanged || attempt.isDue)) return settle(copy(task));

    if (attempt.isDue || (options.changed && this.isOutdated(task, current, isChanged))) {
      // An answer that was paid for, and failed only in a column, may do by now. Only the user's own replay pays again.
      const failure = failedRefreshOf(current);
      if (failure?.error_kind !== "column" || this.isTooOld(failure.fetched_at)) return undefined;
      const mended = this.isOutdated(task, failure, true) ? undefined : this.withRow(task, failure);
      return mended && (mended.ok || !replay || replay.isRetry) ? settle(mended) : undefined;
    }
    if (!isChanged) return this.keeping(task, current);
    // A row that failed before its call must fail for what it holds now.
    if (!current.ok && current.attempts === 0) return undefined;
    const updated = this.withRow(task, current);
    return current.ok && !updated.ok ? settle(updated) : this.replacing(task, updated, "updated");
  }

  /** Gives each row its Idempotency-Key, and each result its state. A failure leaves the earlier success in place. */
  around(call: Caller): Caller {
    return async (tasks, slot, finish) => {
      const failed: [Task, Result][] = [];
      const rest = tasks.filter((task) => {
        const { outcome, stored } = this.attempts.get(task) as Attempt;
        if (outcome) finish(task, outcome);
        else task.key = this.keyOf(task, stored);
        return !outcome;
      });
      const settle = async ([task, failure]: [Task, Result]): Promise<void> => {
        const current = this.attempts.get(task)?.lost ?? (await this.stored.readOne(task.id, slot.cutOff));
        finish(task, current?.ok ? this.keeping(task, current, failure) : this.replacing(task, failure));
      };
      try {
        if (rest.length === 0) return;
        await call(rest, slot, (task, result) => {
          if (!result.ok && this.attempts.get(task)?.stored?.ok) failed.push([task, result]);
          else finish(task, this.replacing(task, result));
        });
      } finally {
        if (failed.length > 0) await Promise.all(failed.map(settle));
      }
    };
  }

  /** What `around` gives, for a pipeline with no request. */
  get copy(): RefreshContext["copy"] {
    const { copy } = this.context;
    return copy && ((task) => this.attempts.get(task)?.outcome ?? this.replacing(task, copy(task)));
  }

  /** Call once for each outcome, as it goes to the leading sink. Gives the result that the sink must store. */
  storing(outcome: Result): Result {
    const { kept = outcome, countsAs } = this.outcomes.get(outcome) ?? {};
    if (countsAs) this.context.counts[countsAs]++;
    this.decided?.set(outcome.request_id, DECIDED);
    return kept;
  }

  close(): void {
    this.decided?.close();
    this.order.close?.();
  }

  private isTooOld(fetchedAt: number): boolean {
    const { after } = this.context.options;
    return after !== undefined && Date.now() - fetchedAt >= after;
  }

  private isReplayed(task: Task, stored: StoredResult, { wants, revision, force }: ReplayRule): boolean {
    if (wants) return wants(task, stored);
    return stored.tried < revision && (force || !stored.ok || stored.hasFailedRefresh);
  }

  private mayNeedNoCall(task: Task, stored: StoredResult): boolean {
    const { copy, replay } = this.context;
    return copy ? stored.ok && !copy(task).ok : stored.hasFailedRefresh && !replay?.force;
  }

  /** Under `changed`: goes as far as a lookup can tell. With `isLater`, the row's place must be noted even if nothing has changed. */
  private compare(task: Task, stored: StoredResult, isLater: boolean): Verdict {
    const { hasher } = this.context;
    const { state, requestHash } = stored;
    if (!state || stored.hasFailedRefresh || (hasher && !requestHash)) return "revise";
    const isSameRow = digestOf(task) === state.row;
    const isSameRequest = hasher
      ? (isSameRow && requestHash?.startsWith(hasher.fingerprint)) || !hasher.isOutdated(task, stored)
      : isSameRow;
    if (!isSameRequest) return this.mayNeedNoCall(task, stored) ? "revise" : "call";
    return isSameRow && !isLater ? "keep" : "revise";
  }

  private isOutdated(task: Task, result: Result, isChanged: boolean): boolean {
    const { hasher, identify } = this.context;
    const { ok, request_hash: requestHash, method, url } = result;
    if (!hasher) return false;
    if (hasher.isOutdated(task, { ok, requestHash, requestLine: method && `${method} ${url}` })) return true;
    // A result with no hash shows no body. What today's config makes of its row does.
    return !requestHash && isChanged && hasher.of(identify(task.partition, rowOfResult(result))) !== hasher.of(task);
  }

  /**
   * The time in seconds, so that the later of two workers wins, but always above the id's earlier revisions. ClickHouse
   * counts a later arrival against a result, and a revision for each day outweighs that.
   */
  private nextRevision(stored: StoredResult | undefined): number {
    const now = Date.now();
    const least = this.context.replay?.revision ?? Math.floor(now / 1000);
    if (!stored) return least;
    const days = Math.max(0, Math.floor((now - (stored.state?.at ?? stored.fetchedAt)) / DAY_MS));
    return Math.max(least, stored.tried + 1 + days);
  }

  /** The key changes with the request and with each answer, and with nothing else. So A, B and A again have three keys. */
  private keyOf(task: Task, stored: StoredResult | undefined): string | undefined {
    const { hasher } = this.context;
    // A failure from before `refresh` is tried again with the key that it had.
    if (!hasher || (stored && !stored.ok && !stored.state && this.context.replay && !task.key)) return task.key;
    const request = hasher.of(task).slice(-Digest.LENGTH);
    return requestId(`${task.key ?? task.id}\nrefresh\n${answeredIn(stored)}\n${request}`);
  }

  /** An earlier result's response, with this row's values and columns. */
  private withRow(task: Task, earlier: Result): Result {
    const { record, kept } = task;
    const { responses } = contextOf(earlier);
    const result: Result = {
      ...earlier,
      input: task.row.text,
      source_partition: task.partition,
      source_offset: task.row.offset,
      revision: task.revision as number,
      columns: { ...earlier.columns, ...task.columns },
      context: record || responses ? printContext({ record, kept, responses }) : undefined,
      request_hash: this.context.hasher?.of(task),
    };
    if (isAnswered(result)) Object.assign(result, { ok: true, error_kind: null, error: null });
    return this.context.fill(task, result);
  }

  /** Makes a result the id's current one. */
  private replacing(task: Task, result: Result, countsAs?: "updated"): Result {
    const { stored, place } = this.attempts.get(task) as Attempt;
    const { revision } = result;
    const answered = isAnswered(result) && !countsAs ? revision : answeredIn(stored);
    const state = { format: FORMAT, at: Date.now(), answered, changed: revision, row: digestOf(task), place };
    result.context = contextWith(result, state);
    if (countsAs || (result.ok && (this.context.replay ? stored?.ok : stored)))
      this.outcomes.set(result, { countsAs: countsAs ?? "refreshed" });
    return result;
  }

  /** Gives the row's outcome. What is stored for it is the current result again, with the row's place and any failure. */
  private keeping(task: Task, current: Result, failure?: Result): Result {
    const { place, isRestored } = this.attempts.get(task) as Attempt;
    const kept: Result = {
      ...current,
      revision: task.revision as number,
      context: contextWith(current, { ...stateOf(current), at: Date.now(), place }, failure),
      request_hash: failure || isRestored ? current.request_hash : this.context.hasher?.of(task),
    };
    const outcome = failure ?? { ...kept, source_partition: task.partition, source_offset: task.row.offset };
    this.outcomes.set(outcome, { kept, countsAs: failure && "failed_refreshes" });
    return outcome;
  }
}

export function digestOf({ row, record }: Task): string {
  return rowDigest(row.text, record);
}

function answeredIn(stored: StoredResult | undefined): number {
  return stored?.state?.answered ?? stored?.revision ?? 0;
}
