import type { Metadata } from "../../clients/iceberg/metadata.js";
import { FatalError, UsageError } from "../../core/errors.js";
import type { Mark } from "../../sources/mark.js";
import type { Epochs, Load } from "../../sources/source.js";
import { RangeSet } from "./range-set.js";

const FORMAT = 1;
/** Says that the table holds none of the source's rows. */
export const BLANK_CHECKPOINT = `{"format":${FORMAT}}`;

export type LatestLoad = Pick<Load, "name" | "version" | "startedAt" | "selection"> & { published: boolean };

interface StoredCheckpoint {
  format: number;
  load?: LatestLoad;
  /** The fully stored ranges, for a load that is stored by range. */
  ranges?: string;
  /** Failed row counts of the ranges that block an overwrite. */
  failed?: Record<string, number>;
  /** Stored offsets. `origin` identifies the topic, and `epoch` is the last offset's leader epoch. A folder's files go by their origin. */
  partitions?: Record<string, { origin: string; offsets: string; epoch?: number }>;
  /** The files of a folder's latest published load. */
  origins?: string[];
  /** The mark of the latest published load, if that load was incremental. */
  mark?: Mark | undefined;
}

export function propertyOf(pipeline: string): string {
  return `rowcall.${pipeline}`;
}

function readCheckpoint(table: Metadata, pipeline: string): StoredCheckpoint {
  const property = propertyOf(pipeline);
  const written = JSON.parse(table.properties?.[property] ?? BLANK_CHECKPOINT) as StoredCheckpoint;
  if (written.format <= FORMAT) return written;
  throw new UsageError(`the table's ${property} has format ${written.format}. Upgrade rowcall.`);
}

export function latestLoad(table: Metadata, pipeline: string): LatestLoad | undefined {
  return readCheckpoint(table, pipeline).load;
}

/**
 * Records which rows of a pipeline's source the table holds. Each commit saves it as a table property, so that it
 * survives snapshot expiry.
 */
export class Checkpoint {
  /** True if it continues the table's checkpoint, and false if it replaces an earlier load's. */
  readonly isContinued: boolean;
  isPublished: boolean;
  /** Some of the load's files were published under another `where`, and must come again. */
  readonly repeatsFiles: boolean;
  ranges: RangeSet;
  readonly failed: Record<string, number>;
  readonly publishedOrigins: Set<string>;
  private readonly load: Load | undefined;
  private readonly marks: Record<"before" | "after", Mark | undefined>;
  private readonly partitions = new Map<string, { origin: string; offsets: RangeSet; epoch?: number }>();

  constructor(
    table: Metadata,
    private readonly pipeline: string,
    load: Load | undefined,
  ) {
    const written = readCheckpoint(table, pipeline);
    const found = written.load;
    // A load that is planned again after losing its data folder keeps its original start time.
    this.load = load && found?.name === load.name ? { ...load, startedAt: found.startedAt } : load;
    const wasPublished = !!found?.published && found.name === load?.name;
    const isReselected = found?.selection !== load?.selection;
    const origins = new Set(load?.origins && written.origins);
    this.repeatsFiles = isReselected && (wasPublished || !!load?.origins?.some((origin) => origins.has(origin)));
    this.isPublished = wasPublished && !isReselected;
    this.marks = { before: written.mark, after: this.isPublished ? written.mark : load?.mark };
    this.isContinued =
      found?.name === load?.name && found?.version === load?.version && !(wasPublished && isReselected);
    if (load && found && !this.isPublished && !this.isContinued && found.startedAt > load.startedAt)
      throw new FatalError(
        `the table has a later load of this pipeline, ${found.name}, so ${load.name} cannot go on. --load names a new one.`,
      );
    this.ranges = RangeSet.parse(this.isContinued ? written.ranges : "");
    this.publishedOrigins = isReselected ? new Set() : origins;
    this.failed = (this.isContinued && written.failed) || {};
    for (const [key, { origin, offsets, epoch }] of Object.entries((this.isContinued && written.partitions) || {}))
      this.partitions.set(key, { origin, offsets: RangeSet.parse(offsets), epoch });
  }

  /** The stored offsets, without any that a log truncation has given to other records. */
  offsetsOf(partition: number, origin: string, epochs?: Epochs): RangeSet {
    const own = this.partitions.get(this.keyOf(partition, origin));
    if (own?.origin !== origin) return RangeSet.of([]);
    const end = own.epoch === undefined ? undefined : epochs?.endOf(own.epoch);
    return end !== undefined && end <= own.offsets.last ? own.offsets.below(end) : own.offsets;
  }

  add(partition: number, origin: string, offsets: RangeSet, epochs?: Epochs): void {
    const held = this.offsetsOf(partition, origin, epochs);
    const key = this.keyOf(partition, origin);
    const epoch = offsets.last > held.last ? epochs?.at(offsets.last) : this.partitions.get(key)?.epoch;
    this.partitions.set(key, { origin, offsets: held.with(offsets), epoch });
  }

  get properties(): Record<string, string> {
    const { load, isPublished } = this;
    const partitions = [...this.partitions].map(([partition, { origin, offsets, epoch }]) => [
      partition,
      { origin, offsets: `${offsets}`, epoch },
    ]);
    const written: StoredCheckpoint = {
      format: FORMAT,
      load: load && {
        name: load.name,
        version: load.version,
        startedAt: load.startedAt,
        selection: load.selection,
        published: isPublished,
      },
      ...(Object.keys(this.failed).length > 0 && { failed: this.failed }),
      ...(!isPublished && { ranges: `${this.ranges}`, partitions: Object.fromEntries(partitions) }),
      origins: load?.origins && (isPublished ? load.origins : [...this.publishedOrigins]),
      mark: isPublished ? this.marks.after : this.marks.before,
    };
    return { [propertyOf(this.pipeline)]: JSON.stringify(written) };
  }

  /** Two files of a folder can have one partition number. */
  private keyOf(partition: number, origin: string): string {
    return this.load?.origins ? origin : String(partition);
  }
}
