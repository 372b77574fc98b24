import { UNKNOWN_FILE } from "./folder.js";

/** Checks what the answer log promises, for the workers of one folder. */
export class FolderAudit {
  mayWarn = false;
  /** A fault may have cost the answers that were received up to this time. Later ones must be kept again. */
  private excusedUntil = -1;
  private readonly wroteAt = new Map();

  constructor(
    private readonly world,
    private readonly folder,
  ) {}

  excuse(forMs = 0) {
    this.excusedUntil = Math.max(this.excusedUntil, this.world.clock.now() + forMs);
    this.mayWarn = true;
  }

  warned(message) {
    if (message.includes("max_size") && this.world.log.isSmall) this.excuse(Number.POSITIVE_INFINITY);
    this.world.check(this.mayWarn, `log: a warning with no fault: ${message}`);
  }

  /** No request is sent again once a worker of this folder has received its answer. `earlier` has the row's calls. */
  sent(call, earlier) {
    const { group, partition, offset, before, lease } = call;
    const own = earlier.filter((one) => one.group === group && one.worker.folder === this.folder);
    const answered = own.find(
      (one) =>
        one.partition === partition &&
        one.offset === offset &&
        one.before === before &&
        one.receivedAt > this.excusedUntil &&
        // A worker reads the folder when it gets a partition. A former owner that was paused may log an answer later.
        (one.lease === lease || one.receivedAt < lease.takenAt),
    );
    if (!answered) return;
    const why = this.whyMayRepeat(call, own);
    this.world.check(why, `log: ${partition}/${offset} was answered at ${answered.receivedAt} ms, and was sent again`);
  }

  /** Each worker keeps the bound on what it found when it last got a partition, and on what it has written since. */
  wrote(worker) {
    const { world, wroteAt } = this;
    wroteAt.set(worker, world.clock.now());
    const writers = [...wroteAt.values()].filter((at) => at >= worker.tookAt).length;
    let bytes = 0;
    for (const [name, file] of this.folder.files) if (name !== UNKNOWN_FILE) bytes += file.bytes.length;
    world.check(bytes <= writers * world.log.maxBytes, `log: ${bytes} bytes from ${writers} workers pass the bound`);
  }

  checkEmpty(when) {
    const left = [...this.folder.files].filter(([name]) => name !== UNKNOWN_FILE);
    const kinds = left.map(([name, { bytes }]) => (name.endsWith(".done") ? "a mark" : `${bytes.length} bytes`));
    this.world.check(left.length === 0, `log: ${when}, the folder still has ${kinds.join(", ")}`);
  }

  /** The cases in which a logged request may be sent again. */
  private whyMayRepeat({ row, partition, offset, group, lease }, own) {
    const { world } = this;
    const isStored = world.leader
      .of(world.idAt(partition, offset))
      .some(({ revision }) => revision === (group.replay?.revision ?? 0));
    if (lease.isFenced) return "the caller was paused, and does not know yet that it has lost the partition";
    if (world.api.shape === "pages" && own.some((one) => one.lease === lease && one.status === 400))
      return "the API refused a cursor from the log, so the list starts over";
    if (isStored && own.some((one) => one.lease.isFenced && one.worker.hasWoken))
      return "a paused owner woke, stored the row after the caller had looked it up, and dropped its answer";
    if (isStored && world.leader.hasLagged)
      return "the row is stored, so its answer was dropped, and a replica does not show the row yet";
    if (own.some((one) => one.row === row && (one.partition !== partition || one.offset !== offset)))
      return "another request with the same id has taken the answer's place";
    return undefined;
  }
}
