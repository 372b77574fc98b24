import { UsageError } from "../../core/errors.js";
import { refuse } from "./metadata.js";
import type { Warehouse } from "./warehouse.js";

const HINT = "version-hint.text";
const DELETES_AT_ONCE = 1000;

export interface Version {
  number: number;
  content: Buffer;
}

/**
 * The files vN.metadata.json of a table with no catalog. Once an old version is deleted, its name is free again, and a
 * stale writer can create it a second time. So a missing successor does not prove that a version is the newest. Versions
 * are deleted oldest first, and therefore the proof holds while an earlier version is still there, unchanged.
 */
export class MetadataVersions {
  private known: Version | undefined;
  /** The versions that may still be stored, oldest first. */
  private stored: { number: number; writtenAt: number }[] = [];
  private isConditionChecked = false;

  constructor(
    private readonly location: string,
    private readonly warehouse: Warehouse,
  ) {}

  addressOf(number: number): string {
    return `${this.location}/metadata/${nameOf(number)}`;
  }

  async newest(): Promise<Version | undefined> {
    return this.remember((await this.following(this.known)) ?? (await this.listed()));
  }

  /** Creates the version after `base`. Returns false if that is taken, or if it may have been taken and deleted. */
  async append(base: Version | undefined, content: Buffer): Promise<boolean> {
    const { store, key } = await this.folder();
    const number = (base?.number ?? 0) + 1;
    if (!(await store.create(key + nameOf(number), content))) return false;
    // Probes the conditional write: the store must refuse to overwrite the file just created.
    const isOverwritten =
      !this.isConditionChecked &&
      (await store.create(key + nameOf(number), Buffer.concat([content, Buffer.from("\n")])));
    const proven = await this.following(base);
    const newest = this.remember(proven ?? (await this.listed()));
    // The newest two versions are never deleted, so their names were never free a second time.
    if (!proven && (newest?.number ?? Number.POSITIVE_INFINITY) > number + 1) return false;
    if (isOverwritten)
      throw new UsageError(
        `${store.description} ignores If-None-Match, so two writers could lose rows. Use a catalog.`,
      );
    this.isConditionChecked = true;
    return true;
  }

  /** Some readers trust only the hint, so it must end at the newest version even if writers race. */
  async writeHint(): Promise<void> {
    const { store, key } = await this.folder();
    for (let written = 0; this.known && this.known.number !== written; await this.newest()) {
      written = this.known.number;
      await store.put(key + HINT, Buffer.from(`${written}`));
      // A stale checksum would make Hadoop reject the new hint.
      if (this.isLocal) await store.remove(`${key}.${HINT}.crc`);
    }
  }

  /** Keeps the hinted version, `previous` versions before it, and any that is younger than `minAgeMs`. */
  async deleteOld(previous: number, minAgeMs: number): Promise<void> {
    const { store, key } = await this.folder();
    const end = Math.min(this.known?.number ?? 0, await this.hinted()) - Math.max(1, previous);
    for (const version of this.stored.slice(0, DELETES_AT_ONCE)) {
      if (version.number >= end || (minAgeMs > 0 && Date.now() - version.writtenAt < minAgeMs)) return;
      if (this.isLocal) await store.remove(`${key}.${nameOf(version.number)}.crc`);
      await store.remove(key + nameOf(version.number));
      if (this.stored[0] === version) this.stored.shift();
    }
  }

  private get isLocal(): boolean {
    return !this.location.startsWith("s3");
  }

  private remember(newest: Version | undefined): Version | undefined {
    this.known = newest;
    for (let number = (this.stored.at(-1)?.number ?? 0) + 1; number <= (newest?.number ?? 0); number++)
      this.stored.push({ number, writtenAt: Date.now() });
    return newest;
  }

  private folder(): ReturnType<Warehouse["locate"]> {
    return this.warehouse.locate(`${this.location}/metadata/`);
  }

  private async hinted(): Promise<number> {
    const { store, key } = await this.folder();
    return Number((await store.get(key + HINT))?.toString()) || 0;
  }

  /** Walks on from a version that was once the newest. Returns undefined if versions on the way may have been deleted. */
  private async following(since: Version | undefined): Promise<Version | undefined> {
    if (!since) return undefined;
    const { store, key } = await this.folder();
    let newest = since;
    for (;;) {
      const content = await store.get(key + nameOf(newest.number + 1));
      if (!content) break;
      newest = { number: newest.number + 1, content };
    }
    // The hint reveals a gap that another engine has left by deleting out of order.
    const [content, hinted] = await Promise.all([store.get(key + nameOf(since.number)), this.hinted()]);
    return content?.equals(since.content) && hinted <= newest.number ? newest : undefined;
  }

  private async listed(): Promise<Version | undefined> {
    const { store, key } = await this.folder();
    // The bucket may not be there yet.
    if (!(await store.exists(key))) return undefined;
    for (let hintedBefore = 0; ; ) {
      const stored: MetadataVersions["stored"] = [];
      for await (const listed of store.list(key)) {
        const name = listed.key.slice(key.length);
        if (/\.gz\.metadata\.json$|\.metadata\.json\.gz$/.test(name))
          refuse(this.location, "compressed metadata files");
        if (/^\d+-.*\.metadata\.json$/.test(name))
          throw new UsageError(`the table at ${this.location} belongs to a catalog. Name that under "catalog".`);
        const number = Number(/^v([1-9]\d*)\.metadata\.json$/.exec(name)?.[1]);
        if (number) stored.push({ number, writtenAt: listed.modifiedAt ?? Date.now() });
      }
      this.stored = stored.sort((a, b) => a.number - b.number);
      const number = stored.at(-1)?.number ?? 0;
      const content = number ? await store.get(key + nameOf(number)) : undefined;
      // A slow listing can miss both the versions that came meanwhile and those that went. A hint that stays ahead is wrong.
      const hinted = await this.hinted();
      const isBehind = hinted > number && hinted !== hintedBefore;
      if (!isBehind && (content || !number)) return content && { number, content };
      hintedBefore = hinted;
    }
  }
}

function nameOf(version: number): string {
  return `v${version}.metadata.json`;
}
