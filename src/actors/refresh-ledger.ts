import { unlessAborted } from "../core/abort.js";
import { groupedBy } from "../core/grouped.js";
import { mapInTurns } from "../core/in-turns.js";
import { digestOf, type Refresher } from "../refresh/refresher.js";
import type { PartitionOrigin } from "../refresh/row-order.js";
import { type StoredResult, storedResultOf } from "../refresh/stored-results.js";
import type { Result } from "../rows/result.js";
import type { Task } from "../rows/task.js";
import { refsOf } from "../sinks/sink.js";
import { needs, rankOf, StoredVersions } from "../sinks/stored-versions.js";
import { type Backlog, type LedgerContext, PartitionLedger } from "./ledger.js";
import type { WatchedSink } from "./writers.js";

/** About how many bytes of stored results one batch reads. Its other rows are looked up again. */
const REVISED_BYTES = 16 << 20;

export function ledgerOf(partition: PartitionOrigin, context: LedgerContext): PartitionLedger {
  const { refresher } = context;
  return refresher ? new RefreshLedger(partition, context, refresher) : new PartitionLedger(partition.id, context);
}

/** The rows of a batch that share an id. Only the latest is judged. */
interface Group {
  latest: Task;
  all: Task[];
}

/** Under `refresh`, a row with a result may need another. An id's rows are judged only under its claim, and so one after another. */
class RefreshLedger extends PartitionLedger {
  constructor(
    private readonly origin: PartitionOrigin,
    context: LedgerContext,
    private readonly refresher: Refresher,
  ) {
    super(origin.id, context);
  }

  override async backlog(tasks: Task[], signal: AbortSignal): Promise<Backlog> {
    const { refresher } = this;
    const { watched, ownWrites, onLookup, onSuccessCalledAgain } = this.context;
    const backlog: Backlog = { calls: [], behind: [], restored: [], repeats: [] };
    const groups = this.claim(tasks, backlog.repeats);
    if (groups.length === 0) return backlog;
    // A row that is compared with a result which has just been replaced could be taken for unchanged.
    await ownWrites?.visible(signal, "limited");
    const ids = groups.map(({ latest }) => latest.id);
    const [leading, ...others] = await Promise.all([
      watched.length > 0 ? refresher.stored.lookUp(ids, signal) : new Map<string, StoredResult>(),
      ...watched.slice(1).map((_, index) => this.heldBy(index + 1, tasks, signal)),
    ]);
    const recovered = await this.recover(groups, leading, others, signal);

    const toRevise: Task[] = [];
    const uncalled = new StoredVersions();
    await mapInTurns(groups, ({ latest, all }) => {
      const { id } = latest;
      const found = recovered.get(id);
      const stored = leading.get(id) ?? (found && storedResultOf(found));
      const verdict = refresher.judge(latest, refresher.order.placeOf(latest, this.origin), stored, found);
      if (verdict === "call") backlog.calls.push(latest);
      if (verdict === "revise") toRevise.push(latest);
      if (verdict === "keep") this.release([latest.row.offset]);
      if (stored) uncalled.set(id, stored);
      if (!stored || found) return;
      // The row that a result names takes it to the following sinks, also if a later row stands beside it.
      const followed = { ok: stored.ok, revision: stored.state?.changed ?? stored.revision };
      if (!others.some((held) => needs(held, id, followed, this.context.replay?.revision ?? 0))) return;
      const isNamed = ({ row }: Task): boolean => row.offset === stored.offset && this.partition === stored.partition;
      for (const task of all)
        if (task === latest ? verdict === "keep" : isNamed(task))
          backlog.behind.push({ id, offset: task.row.offset, rank: rankOf(stored), isEarlier: true });
    });
    await this.revise(toRevise, recovered, backlog, signal);

    backlog.calls.sort((a, b) => a.row.offset - b.row.offset);
    for (const task of backlog.calls) if (uncalled.get(task.id)?.ok) onSuccessCalledAgain?.(task);
    for (const { id } of [...backlog.calls, ...backlog.repeats]) uncalled.delete(id);
    const lookup = { partition: this.partition, tasks: groups.map(({ latest }) => latest), calls: backlog.calls };
    if (onLookup) await unlessAborted(onLookup({ ...lookup, versions: uncalled }, signal), signal);
    return backlog;
  }

  /** Gives the ids that this batch could claim. The rows of the other ids go to `repeats`. */
  private claim(tasks: Task[], repeats: Task[]): Group[] {
    const { refresher, origin } = this;
    const { order } = refresher;
    const later = (first: Task, second: Task): Task => {
      const lead = order.compare(order.placeOf(second, origin), order.placeOf(first, origin));
      if (lead === 0 && order.hasTies) refresher.tied(second, digestOf(first));
      return lead > 0 ? second : first;
    };
    const groups: Group[] = [];
    const wanted = order.isSuperseded ? tasks.filter((task) => !order.isSuperseded?.(task)) : tasks;
    for (const [id, all] of groupedBy(wanted, (task) => task.id)) {
      if (this.context.claims?.take(id)) {
        const latest = all.reduce(later);
        this.claimed.set(latest.row.offset, id);
        groups.push({ latest, all });
      } else for (const task of all) repeats.push(task);
    }
    return groups;
  }

  /** By id, the results that the leading sink has lost and another sink holds. */
  private async recover(
    groups: Group[],
    leading: Map<string, StoredResult>,
    others: (StoredVersions | undefined)[],
    signal: AbortSignal,
  ): Promise<Map<string, Result>> {
    const recovered = new Map<string, Result>();
    for (const [index, held] of others.entries()) {
      const lost = groups.filter(({ latest: { id } }) => held?.has(id) && !leading.has(id) && !recovered.has(id));
      if (lost.length === 0) continue;
      // A sink finds a result by the offset at which it was stored, and that may be any row's.
      const rows = refsOf(groups.flatMap(({ all }) => all)).sort((a, b) => a.offset - b.offset);
      const ids = new Set(lost.map(({ latest }) => latest.id));
      const wanted = rows.filter(({ id }, at) => ids.has(id) || at === 0 || at === rows.length - 1);
      for (const result of await this.readFrom(this.context.watched[index + 1] as WatchedSink, wanted, signal))
        if (ids.has(result.request_id) && !this.hasExpired(result)) recovered.set(result.request_id, result);
    }
    return recovered;
  }

  private async revise(
    tasks: Task[],
    recovered: Map<string, Result>,
    backlog: Backlog,
    signal: AbortSignal,
  ): Promise<void> {
    const ids = tasks.flatMap(({ id }) => (recovered.has(id) ? [] : id));
    const read = ids.length > 0 ? await this.refresher.stored.read(ids, REVISED_BYTES, signal) : undefined;
    const results = new Map(read?.results.map((result) => [result.request_id, result]));
    const unread = new Set(read?.unread);
    await mapInTurns(tasks, (task) => {
      if (unread.has(task.id)) {
        this.release([task.row.offset]);
        return void backlog.repeats.push(task);
      }
      const current = recovered.get(task.id) ?? results.get(task.id);
      // The leader would delete a result that is about to expire, before the other sinks have it.
      const isUsable = current && !this.hasExpired(current);
      const revised = isUsable ? this.refresher.revise(task, current) : undefined;
      if (revised) backlog.restored.push(revised);
      else backlog.calls.push(task);
    });
  }
}
