import { Worker } from "./worker.js";

const SESSION_MS = 2000;

/** A consumer group: the live one, or a replay's. */
export class Group {
  readonly workers = [];
  readonly committed;
  private readonly owners = [];

  constructor(
    readonly world,
    readonly replay = undefined,
  ) {
    this.committed = world.rows.map(() => 0);
    world.groups.push(this);
  }

  get isAtEnd() {
    return this.world.rows.every((own, partition) => this.committed[partition] === own.length);
  }

  async add(options, folder = this.world.folderForNewWorker()) {
    const worker = new Worker(this.world, this, folder);
    await worker.start(options);
    this.workers.push(Object.assign(worker, { heardAt: this.world.clock.now() }));
  }

  /** Kafka's part: a partition moves when its owner has given it up, or has been silent for a session. */
  coordinate() {
    const { world, workers, owners } = this;
    const members = workers.filter(({ state }) => state === "running");
    for (const worker of workers) {
      if (worker.state !== "paused" && worker.state !== "dead") worker.heardAt = world.clock.now();
      // One that wakes finds out only now that it has lost its place.
      if (worker.state === "running")
        for (const [partition, held] of worker.leases) if (held.isFenced) worker.give(partition);
    }
    for (const partition of world.rows.keys()) {
      const [owner, wanted] = [owners[partition], members[partition % members.length]];
      const held = owner?.leases.get(partition);
      if (held && world.clock.now() - owner.heardAt > SESSION_MS) held.isFenced = true;
      if (held && !held.isFenced) {
        if (owner !== wanted && owner.state === "running") owner.give(partition);
      } else if (wanted && !wanted.leases.has(partition)) {
        owners[partition] = wanted;
        wanted.take(partition);
      }
    }
  }
}
