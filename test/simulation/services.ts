import { OutageError } from "../../src/core/errors.js";
import { needs, rankOf, StoredVersions } from "../../src/sinks/stored-versions.js";

/** A service that is sometimes away, and sometimes does what it was asked but loses the answer. */
export class Service {
  isDown = false;
  lossRate = 0;

  constructor(readonly world) {}

  /** The request travels by the world's clock, so it lands even if its worker has died. The answer waits for the worker. */
  ask(worker, effect) {
    const { clock, between, random } = this.world;
    return new Promise((resolve, reject) => {
      if (worker.state === "dead") return;
      clock.after(between(1, 30), () => {
        const wasDown = this.isDown;
        const value = wasDown ? undefined : effect();
        const isLost = wasDown || random() < this.lossRate;
        worker.clock.after(between(1, 30), () => (isLost ? reject(new OutageError("no answer")) : resolve(value)));
      });
    });
  }
}

/** Of one row's results in the order of their arrival: the first of the highest rank. */
export function currentOf(results) {
  return results.reduce((best, result) => (rankOf(result) > rankOf(best) ? result : best), results[0]);
}

/** A sink that only appends. A result that it is given twice is there twice, unless its kind of sink would notice. */
abstract class Store extends Service {
  /** In the order of their arrival. */
  readonly results = [];
  private readonly tokens = new Map();

  /** The results that a reader finds when it asks for these rows of a partition. */
  protected abstract found(partition, refs);
  protected abstract append(result);

  of(id) {
    return this.results.filter(({ request_id }) => request_id === id);
  }

  /** What a reader sees. */
  get visible() {
    return this.results;
  }

  sinkFor(worker, own) {
    const store = this;
    const offsetsOf = (partition) =>
      this.visible.filter((row) => row.source_partition === partition).map((row) => row.source_offset);
    return {
      pack: (_, results) => ({ results, bytes: results.length }),
      store: async (packs, token) => {
        const results = packs.flatMap((pack) => pack.results);
        await this.ask(worker, () => this.insert(results, token));
        own.onStored?.(results);
      },
      highestOffset: (partition) => this.ask(worker, () => Math.max(-1, ...offsetsOf(partition))),
      storedVersions: (partition, refs) => this.ask(worker, () => this.storedVersions(partition, refs)),
      async *read(partition, refs) {
        yield await store.ask(worker, () => {
          const found = store.found(partition, refs);
          const ids = new Set(found.map(({ request_id }) => request_id));
          return [...ids].map((id) => currentOf(found.filter(({ request_id }) => request_id === id)));
        });
      },
      ...own,
    };
  }

  protected storedVersions(partition, refs) {
    const storedVersions = new StoredVersions();
    for (const result of this.found(partition, refs)) storedVersions.note(result.request_id, result);
    return storedVersions;
  }

  private insert(results, token) {
    const content = results.map(({ request_id }) => request_id).join();
    if (this.tokens.has(token))
      return this.world.check(this.tokens.get(token) === content, "a token was used for other rows");
    this.tokens.set(token, content);
    for (const result of results) this.append(result);
  }
}

/** Like ClickHouse, it finds a row by its id. Like a replica, it may show an insert only some time later. */
export class Leader extends Store {
  lagMs = 0;
  hasLagged = false;
  private readonly visibleAt = [];

  override get visible() {
    return this.results.filter((_, at) => this.visibleAt[at] <= this.world.clock.now());
  }

  protected found(_partition, refs) {
    return this.visible.filter(({ request_id }) => refs.some(({ id }) => id === request_id));
  }

  protected append(result) {
    this.results.push(result);
    this.hasLagged ||= this.lagMs > 0;
    this.visibleAt.push(Math.max(this.visibleAt.at(-1) ?? 0, this.world.clock.now() + this.lagMs));
  }
}

/** Like S3, it finds a row only at its partition and offset. So one id that is stored at two places is there twice. */
export class Follower extends Store {
  protected found(partition, refs) {
    return this.results.filter(
      ({ request_id, source_partition, source_offset }) =>
        source_partition === partition && refs.some(({ id, offset }) => id === request_id && offset === source_offset),
    );
  }

  protected append(result) {
    const { request_id: id, source_partition, source_offset: offset, revision } = result;
    if (needs(this.storedVersions(source_partition, [{ id, offset }]), id, result, revision)) this.results.push(result);
  }
}
