import { groupedBy } from "../../../core/grouped.js";
import { targetOf } from "../deleted-rows.js";
import {
  type ContentFile,
  DATA,
  EQUALITY_DELETES,
  type ManifestEntry,
  POSITION_DELETES,
  partitionKey,
} from "../manifests.js";

const SMALL = { rows: 100_000, bytes: 4 << 20 };
/**
 * Small files are in size classes: under 10 rows, under 100, and so on. Ten files of a class make one of a higher class,
 * so a row is rewritten at most once for each class. They must come from ten commits, which spares a single large load.
 */
const FAN_IN = 10;
/** So many files are compacted even if few commits wrote them. */
const CROWD = { files: 100, rowsEach: 10_000 };
/** A file is rewritten alone once this many of its rows, and half of them, are deleted. */
const MANY_DELETES = 10_000;
/** What one compaction reads at most. */
export const BUDGET = { files: 1000, rows: 1_000_000, bytes: 64 << 20 };

/** Chooses the groups of data files to rewrite. Each group is in one partition, and the latest written come first. */
export function planCompaction(entries: ManifestEntry[], mayRewrite: (file: ContentFile) => boolean): ContentFile[][] {
  const deletes = groupedBy(
    entries.filter(({ data_file }) => data_file.content === POSITION_DELETES),
    ({ data_file }) => targetOf(data_file),
  );
  const deletedIn = ({ file_path }: ContentFile): number =>
    (deletes.get(file_path) ?? []).reduce((most, { data_file }) => Math.max(most, data_file.record_count), 0);
  const liveIn = (file: ContentFile): number => file.record_count - deletedIn(file);
  const isWorn = (file: ContentFile): boolean => deletedIn(file) >= Math.max(MANY_DELETES, liveIn(file));
  const isSmall = (file: ContentFile): boolean =>
    file.record_count < SMALL.rows && file.file_size_in_bytes < SMALL.bytes;

  // rowcall does not apply equality deletes. They hold only for files of a lower sequence number.
  const equality = entries
    .filter(({ data_file }) => data_file.content === EQUALITY_DELETES)
    .sort(bySequence)
    .at(-1);
  const data = entries.filter(
    (one) => one.data_file.content === DATA && bySequence(one, equality) >= 0 && mayRewrite(one.data_file),
  );
  const classes = groupedBy(
    data.filter(({ data_file }) => isSmall(data_file) && !isWorn(data_file)),
    ({ data_file }) => `${`${liveIn(data_file)}`.length} ${partitionKey(data_file)}`,
  );
  const isDue = (files: ManifestEntry[]): boolean =>
    new Set(files.map(({ sequence_number }) => sequence_number)).size >= FAN_IN ||
    (files.length >= CROWD.files && files.every(({ data_file }) => data_file.record_count < CROWD.rowsEach));
  const due = [
    ...[...classes.values()].filter(isDue),
    ...data.filter((one) => isWorn(one.data_file)).map((one) => [one]),
  ];
  for (const group of due) group.sort(bySequence);
  due.sort((a, b) => bySequence(b.at(-1), a.at(-1)));
  return withinBudget(due.map((group) => group.map(({ data_file }) => data_file)));
}

function bySequence(a: ManifestEntry | undefined, b: ManifestEntry | undefined): number {
  return (a?.sequence_number ?? 0) - (b?.sequence_number ?? 0);
}

function withinBudget(groups: ContentFile[][]): ContentFile[][] {
  let left = BUDGET;
  return groups.flatMap((group) => {
    let after = left;
    const taken: ContentFile[] = [];
    for (const file of group) {
      const next = {
        files: after.files - 1,
        rows: after.rows - file.record_count,
        bytes: after.bytes - file.file_size_in_bytes,
      };
      if (next.files < 0 || next.rows < 0 || next.bytes < 0) break;
      taken.push(file);
      after = next;
    }
    if (taken.length < Math.min(group.length, FAN_IN)) return [];
    left = after;
    return [taken];
  });
}

/** The position delete files that apply to no data file once `removed` is gone. */
export function danglingDeletes(entries: ManifestEntry[], removed: Set<string>): ContentFile[] {
  const data = entries.filter(({ data_file }) => data_file.content === DATA && !removed.has(data_file.file_path));
  const paths = new Set(data.map(({ data_file }) => data_file.file_path));
  const partitions = groupedBy(data, ({ data_file }) => partitionKey(data_file));
  const applies = (deletes: ManifestEntry): boolean => {
    const target = targetOf(deletes.data_file);
    if (target !== undefined) return paths.has(target);
    return !!partitions.get(partitionKey(deletes.data_file))?.some((one) => bySequence(one, deletes) <= 0);
  };
  return entries.flatMap((one) => (one.data_file.content === POSITION_DELETES && !applies(one) ? one.data_file : []));
}

/** Whether the files are all still in the table, and no delete file that may apply to them has come or gone. */
export function isUnchanged(files: ContentFile[], before: ManifestEntry[], now: ManifestEntry[]): boolean {
  const [paths, partitions] = [new Set(files.map(({ file_path }) => file_path)), new Set(files.map(partitionKey))];
  const matters = (file: ContentFile): boolean => {
    if (file.content === DATA) return paths.has(file.file_path);
    if (file.content !== POSITION_DELETES) return true;
    const target = targetOf(file);
    return target === undefined ? partitions.has(partitionKey(file)) : paths.has(target);
  };
  const stateOf = (entries: ManifestEntry[]): string =>
    entries
      .flatMap(({ data_file }) => (matters(data_file) ? data_file.file_path : []))
      .sort()
      .join("\n");
  return stateOf(before) === stateOf(now);
}
