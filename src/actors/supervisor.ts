import { unlessAborted } from "../core/abort.js";
import { FatalError, messageOf } from "../core/errors.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import type { Task } from "../core/task.js";
import type { Caller } from "../http/step.js";
import type { Sink } from "../sinks/sink.js";
import type { Lease, Partition, Row, Source } from "../sources/source.js";
import { Slots } from "../streams/slots.js";
import type { Order } from "./calls.js";
import type { Figures } from "./figures.js";
import { type Credit, PartitionActor, type PartitionContext } from "./partition.js";
import { withRestarts } from "./restarts.js";
import { type Checkpoint, Writer } from "./writer.js";

/** A revoked partition's next owner waits for this, so it is shorter than a shutdown's drain. */
const HANDOVER_MS = 5000;
/** After the drain, for the last insert and commit. */
const STORE_GRACE_MS = 8000;

/** Everything that the actors need, opened and wired. */
export interface Work extends Runtime {
  source: Source;
  sink: Sink;
  call: Caller;
  identify(partition: number, row: Row): Task;
  /** Whether rows in different places can have the same id. */
  idsRepeat: boolean;
  concurrency: { limit: number };
  /** A limit for the whole worker, which replaces that for each partition. */
  auto: { limit: number; onRise(): void } | undefined;
  rowsPerCall: number;
  order: Order;
  checkpoint: Checkpoint;
  credit: Credit;
  drainMs: number;
  figures: Figures;
}

interface Child {
  slots: Slots;
  stop(drainMs: number): Promise<void>;
}

/** Runs an actor for each partition that the source leases out, and the writer that they share. */
export class Supervisor {
  private readonly writer: Writer;
  private readonly context: PartitionContext;
  private readonly sharedSlots: Slots | undefined;
  private readonly children = new Set<Child>();
  private readonly stopping = new AbortController();
  /** Aborts when waiting for the sink any longer is pointless. */
  private readonly givingUp = new AbortController();
  private readonly timers: (() => void)[] = [];
  private failure: Error | undefined;

  constructor(private readonly work: Work) {
    const outages = new Outages(work.sink.description, work);
    const shared = { ...work, outages };
    const onRoom = (): void => {
      for (const { slots } of this.children) slots.offer();
    };
    const { auto } = work;
    if (auto) auto.onRise = onRoom;
    this.sharedSlots = auto && this.slotsFor(auto);
    this.writer = new Writer(work.checkpoint, { ...shared, onRoom });
    this.context = { ...shared, writer: this.writer, claims: work.idsRepeat ? new Set() : undefined };
  }

  /** Resolves with whether the source's end was reached. Either way, all that finished is stored. */
  async run(): Promise<boolean> {
    const { source } = this.work;
    const ending = new AbortController();
    let finished = false;
    const writing = withRestarts("the writer", () => this.writer.run(ending.signal), ending.signal, this.work).catch(
      (error) => {
        this.fail(error);
        this.givingUp.abort();
      },
    );
    const reading = source
      .run((partition) => this.lease(partition), ending.signal)
      .then(() => {
        finished = !ending.signal.aborted;
      })
      .catch((error) => this.fail(error));

    await unlessAborted(reading, this.stopping.signal).catch(() => {});
    this.stop();
    const stopped = Promise.all([...this.children].map((child) => child.stop(this.work.drainMs)));
    await unlessAborted(stopped, this.givingUp.signal).catch(() => {});
    this.givingUp.abort();
    ending.abort();
    await Promise.all([reading, writing]);
    for (const cancel of this.timers) cancel();

    const { unstoredRows } = this.writer;
    if (this.failure) throw this.failure;
    if (unstoredRows > 0)
      throw new FatalError(`${this.work.sink.description} did not take the last ${unstoredRows} results in time`);
    return finished;
  }

  /** Starts no more calls, and gives those under way `drainMs`. Asking again can shorten that. */
  stop(drainMs = this.work.drainMs): void {
    if (this.givingUp.signal.aborted) return;
    this.stopping.abort();
    this.timers.push(this.work.clock.after(drainMs + STORE_GRACE_MS, () => this.givingUp.abort()));
    for (const child of this.children) void child.stop(drainMs);
  }

  private fail(error: unknown): void {
    this.failure ??= error instanceof FatalError ? error : new FatalError(messageOf(error));
    this.stop(Math.min(HANDOVER_MS, this.work.drainMs));
  }

  private slotsFor(allowance: { limit: number }): Slots {
    return new Slots(() => (this.writer.hasRoom ? allowance.limit : 0));
  }

  private lease(partition: Partition): Lease {
    if (this.stopping.signal.aborted) return { release: async () => {} };
    const { concurrency, drainMs } = this.work;
    const handoverMs = Math.min(HANDOVER_MS, drainMs);
    const slots = this.sharedSlots ?? this.slotsFor(concurrency);
    const released = new AbortController();
    let actor: PartitionActor | undefined;
    const start = (): Promise<void> => {
      actor = new PartitionActor(partition, slots, this.context, handoverMs);
      return actor.done;
    };
    const running = withRestarts(`partition ${partition.id}`, start, released.signal, this.work)
      .catch((error) => this.fail(error))
      .finally(() => this.children.delete(child));
    const child: Child = {
      slots,
      stop: (ms) => {
        released.abort();
        actor?.stop(ms);
        return unlessAborted(running, this.givingUp.signal).catch(() => {});
      },
    };
    this.children.add(child);
    // During a shutdown the group may rebalance, which must not cut the longer drain short.
    return { release: () => child.stop(this.stopping.signal.aborted ? drainMs : handoverMs) };
  }
}
