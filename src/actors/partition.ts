import type { AnswerLog, PartitionLog } from "../answer-log/answer-log.js";
import type { Result } from "../rows/result.js";
import type { Task } from "../rows/task.js";
import type { Partition, RowBatch } from "../sources/source.js";
import type { Slots } from "../streams/slots.js";
import { Calls, type CallsContext } from "./calls.js";
import { type Backlog, type LedgerContext, offsetsIn, offsetsOf, type PartitionLedger } from "./ledger.js";
import { Mailbox } from "./mailbox.js";
import { OffsetWindow } from "./offset-window.js";
import type { Recount } from "./recount.js";
import { ledgerOf } from "./refresh-ledger.js";
import { Repeats } from "./repeats.js";
import { RowGate, type RowLimit } from "./row-limit.js";
import type { PartitionStats, RunStats } from "./run-stats.js";
import { type ReadBatch, TaskReader, type TaskReaderContext } from "./task-reader.js";

/** A lost commit costs the next owner only a lookup in the ledger, so a stop does not wait long for the last commit. */
const LAST_COMMIT_MS = 3000;

/** A partition is read on only while it is below all of these bounds. */
export interface Credit {
  /** Tasks that wait only for a call slot. */
  readyRows: number;
  /** Replaces `readyRows` where a read waits for neither the source nor a sink. */
  quickReadyRows?: number;
  /** Rows with no result yet. That includes rows which wait for a retry or for their key. */
  unfinishedRows: number;
  unfinishedBytes: number;
  /** Offsets past the first row that is not stored. */
  windowOffsets: number;
}

export interface PartitionContext extends CallsContext, LedgerContext, TaskReaderContext {
  credit: Credit;
  stats: RunStats;
  rowLimit?: RowLimit | undefined;
  answerLog?: AnswerLog | undefined;
  /** Sees each new result, before it is stored. */
  onResults?(results: Result[]): void;
  onCommit?(offset: number): void;
}

type Message =
  | { type: "wake" }
  | ({ type: "read" } & ReadBatch)
  | { type: "checked again"; tasks: Task[]; backlog: Backlog }
  | { type: "finished"; results: Result[] }
  | { type: "stored"; offsets: number[] }
  | { type: "commit ended"; offset: number }
  | { type: "stop"; drainMs: number }
  | { type: "drained" }
  | { type: "failed"; error: unknown };

/** Reads one partition, calls its rows, hands the results to the writers, and commits what is stored. */
export class PartitionActor implements PartitionStats {
  /** Settles once the actor has stopped and all that it finished is stored. Rejects if it stopped on an error. */
  readonly done: Promise<void>;
  private readonly mailbox = new Mailbox<Message>(
    (message) => this.handle(message),
    (error) => ({ type: "failed", error }),
  );
  private readonly window = new OffsetWindow();
  private readonly reading = new AbortController();
  private readonly committing = new AbortController();
  private readonly timers: (() => void)[] = [];
  private readonly reader: TaskReader;
  private readonly ledger: PartitionLedger;
  private readonly repeats: Repeats;
  private readonly recount: Recount;
  private readonly calls: Calls;
  private readonly gate: RowGate | undefined;
  private readonly logged: PartitionLog | undefined;
  private readonly unfinished = { rows: 0, bytes: 0 };
  private phase: "running" | "draining" | "storing" | "committing" | "done" = "running";
  private latest: Pick<RowBatch, "remaining" | "last"> = { remaining: 0, last: false };
  private unstoredRows = 0;
  private committedOffset = -1;
  private readPending = false;
  private checkPending = false;
  private commitPending = false;
  private failure: { error: unknown } | undefined;
  private settle!: () => void;

  constructor(
    private readonly partition: Partition,
    slots: Slots,
    private readonly context: PartitionContext,
    /** How long calls under way get after an error. */
    private readonly drainMs: number,
  ) {
    this.done = new Promise((resolve, reject) => {
      this.settle = () => (this.failure ? reject(this.failure.error) : resolve());
    });
    context.writers.start(partition);
    this.recount = context.stats.recountOf(partition);
    this.logged = context.answerLog?.follow(partition.id);
    this.ledger = ledgerOf(partition, context);
    const wake = (): void => this.mailbox.post({ type: "wake" });
    this.repeats = new Repeats(context.claims, wake);
    this.gate = context.rowLimit && new RowGate(context.rowLimit, wake);
    this.reader = new TaskReader(partition, this.ledger, context, this.reading.signal);
    this.calls = new Calls(slots, context, {
      started: () => this.hasCredit() && wake(),
      finished: (results) => this.mailbox.post({ type: "finished", results }),
      failed: (error) => this.mailbox.post({ type: "failed", error }),
      drained: () => this.mailbox.post({ type: "drained" }),
    });
    context.stats.partitions.set(partition.id, this);
    wake();
  }

  get remaining(): number {
    return this.latest.remaining + this.unfinished.rows + this.unstoredRows;
  }

  get uncalled(): number {
    return this.unfinished.rows;
  }

  get nextOffset(): number {
    return this.window.nextOffset;
  }

  get committable(): number {
    return this.window.committable;
  }

  get oldestReadAt(): number | undefined {
    return this.window.oldestReadAt;
  }

  /** Calls under way get `drainMs` to end. Asking again can shorten that. */
  stop(drainMs: number): void {
    this.mailbox.post({ type: "stop", drainMs });
  }

  private handle(message: Message): void {
    if (this.phase === "done") return;
    switch (message.type) {
      case "read":
        if (this.phase === "running") this.admit(message);
        break;
      case "checked again":
        if (this.phase === "running") this.readmit(message.tasks, message.backlog);
        break;
      case "finished":
        this.deliver(message.results);
        break;
      case "stored":
        this.unstoredRows -= message.offsets.length;
        for (const offset of message.offsets) this.window.stored(offset);
        break;
      case "commit ended":
        this.committedOffset = message.offset;
        this.commitPending = false;
        break;
      case "failed":
        this.failure ??= message;
        this.drain(this.drainMs);
        break;
      case "stop":
        this.drain(message.drainMs);
        break;
      case "drained":
        this.phase = "storing";
        break;
    }
    this.proceed();
  }

  private proceed(): void {
    const { writers, clock, credit } = this.context;
    if (this.gate?.canPass && this.phase === "running") this.start([], false);
    if (this.hasCredit()) this.read().catch(this.readFailed);
    if (this.repeats.hasFreed && !this.checkPending && this.phase === "running")
      this.checkAgain().catch(this.readFailed);
    if (!this.readPending) this.calls.flush();
    // Stored failures have offsets far apart, so a few of them can fill the window.
    const readsNoMore = this.latest.last || this.window.width >= credit.windowOffsets;
    const nothingMoreComes = this.phase === "storing" || (readsNoMore && this.unfinished.rows === this.repeats.size);
    if (nothingMoreComes && this.unstoredRows > 0) writers.flush();
    if (this.phase === "storing" && this.unstoredRows === 0) {
      this.phase = "committing";
      this.timers.push(clock.after(LAST_COMMIT_MS, () => this.committing.abort()));
    }
    if (!this.commitPending && !this.committing.signal.aborted && this.window.committable > this.committedOffset)
      void this.commit();
    if (this.phase === "committing" && !this.commitPending) this.finish();
  }

  private hasCredit(): boolean {
    const { credit } = this.context;
    return (
      this.phase === "running" &&
      !this.readPending &&
      !this.gate?.isHolding &&
      this.calls.readyCount < ((this.reader.readsQuickly && credit.quickReadyRows) || credit.readyRows) &&
      this.unfinished.rows < credit.unfinishedRows &&
      this.unfinished.bytes < credit.unfinishedBytes &&
      this.window.width < credit.windowOffsets
    );
  }

  private async read(): Promise<void> {
    this.readPending = true;
    const next = await this.reader.next();
    await this.logged?.ready;
    if (next) this.mailbox.post({ type: "read", ...next });
  }

  /** Looks up the repeats whose claims have ended. */
  private async checkAgain(): Promise<void> {
    this.checkPending = true;
    // Starting a tick later lets all the claims that one insert ends go into one lookup.
    await Promise.resolve();
    this.reading.signal.throwIfAborted();
    const tasks = this.repeats.take();
    this.mailbox.post({ type: "checked again", tasks, backlog: await this.reader.backlogOf(tasks) });
  }

  private readonly readFailed = (error: unknown): void => {
    if (!this.reading.signal.aborted) this.mailbox.post({ type: "failed", error });
  };

  private admit({ batch, backlog, filtered }: ReadBatch): void {
    const { rows, nextOffset, remaining, last, tombstones, expired } = batch;
    const { stats, clock } = this.context;
    this.readPending = false;
    this.latest = { remaining, last };
    this.window.read(offsetsIn(backlog), nextOffset, clock.now());
    stats.skipped(
      this.recount.skipped(rows.length - filtered - backlog.calls.length - backlog.repeats.length),
      tombstones,
      expired,
      this.recount.filtered(filtered),
    );
    this.dispatch(backlog, remaining > 0);
  }

  private readmit(tasks: Task[], backlog: Backlog): void {
    const open = new Set(offsetsIn(backlog));
    this.checkPending = false;
    this.countUnfinished(tasks, -1);
    for (const { row } of tasks) if (!open.has(row.offset)) this.window.stored(row.offset);
    this.context.stats.skipped(this.recount.skipped(tasks.length - backlog.calls.length - backlog.repeats.length));
    this.dispatch(backlog, false);
  }

  private dispatch({ calls, behind, restored, repeats }: Backlog, moreFollow: boolean): void {
    const { writers } = this.context;
    if (behind.length > 0) {
      const offsets = behind.map(({ offset }) => offset);
      writers.follow(this.partition.id, behind, () => this.mailbox.post({ type: "stored", offsets }));
      this.unstoredRows += offsets.length;
    }
    if (restored.length > 0) this.store(restored, false);
    this.countUnfinished(calls, 1);
    this.countUnfinished(repeats, 1);
    this.repeats.add(repeats);
    this.start(calls, moreFollow);
  }

  private start(tasks: Task[], moreFollow: boolean): void {
    const { copy } = this.context;
    const calls = this.gate?.pass(tasks) ?? tasks;
    if (!copy) this.calls.add(calls, moreFollow);
    else if (calls.length > 0) this.deliver(calls.map(copy));
  }

  private countUnfinished(tasks: Task[], sign: 1 | -1): void {
    this.unfinished.rows += sign * tasks.length;
    for (const { row } of tasks) this.unfinished.bytes += sign * row.text.length;
  }

  private deliver(results: Result[]): void {
    this.unfinished.rows -= results.length;
    for (const { input } of results) this.unfinished.bytes -= input.length;
    this.context.onResults?.(results);
    this.store(results, true);
    this.gate?.finished(results.length);
  }

  private store(results: Result[], fresh: boolean): void {
    const offsets = offsetsOf(results);
    this.context.writers.post(this.partition.id, results, fresh ? this.recount.stored(results) : undefined, {
      onLeaderStored: () => {
        this.ledger.release(offsets);
        this.logged?.stored(offsets);
      },
      onStored: () => this.mailbox.post({ type: "stored", offsets }),
    });
    // Only now, since results that a sink could not pack will never be stored.
    this.unstoredRows += offsets.length;
  }

  /** The only place where an offset is committed. Every row below `window.committable` is in every sink. */
  private async commit(): Promise<void> {
    this.commitPending = true;
    // Starting a tick later lets all the results of one insert go into one commit.
    await Promise.resolve();
    const offset = this.window.committable;
    try {
      const isEnd = this.latest.last && offset === this.window.nextOffset;
      await this.context.writers.beforeCommit(this.partition.id, offset, isEnd, this.committing.signal);
      await this.partition.commit(offset, this.committing.signal);
      this.logged?.committed(offset, isEnd);
      this.context.onCommit?.(offset);
    } catch (error) {
      if (!this.committing.signal.aborted) this.mailbox.post({ type: "failed", error });
      this.committing.abort();
    }
    this.mailbox.post({ type: "commit ended", offset });
  }

  private drain(drainMs: number): void {
    this.timers.push(this.context.clock.after(drainMs, () => this.calls.cutOff()));
    if (this.phase !== "running") return;
    this.phase = "draining";
    this.reading.abort();
    this.calls.drain();
  }

  private finish(): void {
    this.phase = "done";
    for (const cancel of this.timers) cancel();
    this.ledger.releaseAll();
    this.logged?.close();
    this.gate?.close();
    this.context.stats.partitions.delete(this.partition.id);
    this.reader.close();
    this.settle();
  }
}
