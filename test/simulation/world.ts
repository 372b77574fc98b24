import { virtualClock } from "../support/virtual-clock.js";
import { Api } from "./api.js";
import { Folder } from "./folder.js";
import { currentOf, Follower, Leader, Service } from "./services.js";

/** A topic, its consumer groups, an API, two sinks and disks, all on one virtual clock and one stream of random numbers. */
export class World {
  readonly clock = virtualClock();
  readonly leader = new Leader(this);
  readonly follower = new Follower(this);
  readonly kafka = new Service(this);
  readonly groups = [];
  readonly violations = [];
  readonly folders = [];
  readonly api;

  /**
   * `rows` has for each partition its rows: `{id, key, fate}`, where fate is ok, flaky, bad, slow or filtered. Under `id`, one
   * row may stand in several places. `log` is `{isShared, isSmall, maxBytes}`, or undefined where the answer log is off.
   */
  constructor(
    readonly random,
    readonly rows,
    readonly plan,
    readonly slowUntil,
    shape,
    readonly log,
  ) {
    this.api = new Api(this, shape);
  }

  between = (low, high) => low + Math.floor(this.random() * (high - low + 1));

  check(holds, what) {
    if (!holds) this.violations.push(`at ${this.clock.now()} ms: ${what}`);
  }

  rowAt(partition, offset) {
    const { id, key, fate } = this.rows[partition][offset];
    return {
      offset,
      stamp: "",
      key,
      text: JSON.stringify({ id, at: `${partition}-${offset}`, isWanted: fate !== "filtered" }),
    };
  }

  idAt(partition, offset) {
    return this.plan.identify(partition, this.rowAt(partition, offset)).id;
  }

  /** Like Kafka, it takes any member's commit. */
  commit(group, partition, offset) {
    for (let below = 0; below < offset; below++) {
      if (this.rows[partition][below].fate === "filtered") continue;
      const id = this.idAt(partition, below);
      const current = currentOf(this.leader.of(id));
      this.check(
        current && (this.follower.of(id).length > 0 || this.isStillToBeCopied(current, group, partition, offset)),
        `1: ${partition}/${below} was committed, and a sink lacks it`,
      );
    }
    group.committed[partition] = offset;
  }

  /** Unless all share one folder, a new worker gets that of a worker which has ended, as a restarted one does. */
  folderForNewWorker() {
    if (!this.log) return undefined;
    const isFree = ({ workers }) => this.log.isShared || workers.every(({ state }) => state === "dead");
    return this.folders.find(isFree) ?? new Folder(this);
  }

  /** Of the rows that share an id, only the one that the result came from waits for the follower. */
  private isStillToBeCopied({ source_partition: home, source_offset, revision }, committing, partition, offset) {
    const group = this.groups.find(({ replay }) => (replay?.revision ?? 0) === revision);
    const committed = group === committing && home === partition ? offset : group.committed[home];
    return !!this.plan.id && committed <= source_offset;
  }
}
