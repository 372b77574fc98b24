import { appendFileSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { codeOf, messageOf, UsageError } from "../../core/errors.js";
import { inDataFolder, replaceFile } from "../../core/files/data-files.js";
import { checkedMark, type Mark } from "../mark.js";
import type { Load } from "../source.js";
import type { KeyRange } from "./ranges.js";

const FORMAT = 1;
const FINISHED = "finished";

export interface PlannedLoad extends Load {
  /** A fingerprint of the table, the columns and the split. */
  of: string;
  keyRanges: KeyRange[];
  /** For an incremental load: the mark that it goes on from, and the first value that it reads. */
  since?: Mark | undefined;
  from?: string | undefined;
  /** A sink appends, so the load must bring no row that the next load will bring too. */
  isExact?: boolean;
  /** A row with no key is also identified by its split column. A load that an earlier release planned keeps its ids. */
  idsHoldSplit?: boolean;
}

/**
 * A pipeline's latest load, as a file: one line of JSON, then a line per stored range. A lost line only makes its range
 * be read again. Each line carries its load's start time, because an earlier load may still be running.
 */
export class LoadJournal {
  load: PlannedLoad | undefined;
  readonly done = new Set<number>();
  isFinished = false;

  constructor(private readonly path: string) {
    try {
      const [first = "", ...lines] = readFileSync(path, "utf8").split("\n").slice(0, -1);
      const { format, ...load } = JSON.parse(first);
      if (format > FORMAT) throw new Error(`it has format ${format}. Upgrade rowcall`);
      for (const mark of [load.mark, load.since]) if (mark) checkedMark(mark, "it");
      this.load = load;
      for (const [, startedAt, mark] of lines.map((line) => /^(\d+) (\w+);$/.exec(line) ?? [])) {
        if (Number(startedAt) !== load.startedAt) continue;
        if (mark === FINISHED) this.isFinished = true;
        else this.done.add(Number(mark));
      }
    } catch (error) {
      if (codeOf(error) !== "ENOENT") throw new UsageError(`cannot read ${path}: ${messageOf(error)}`);
    }
  }

  begin(load: PlannedLoad): void {
    this.write(() => replaceFile(this.path, `${JSON.stringify({ format: FORMAT, ...load })}\n`));
    [this.load, this.isFinished] = [load, false];
    this.done.clear();
  }

  note(range: number): void {
    this.write(() => appendFileSync(this.path, `${this.load?.startedAt} ${range};\n`));
  }

  finish(): void {
    this.write(() => appendFileSync(this.path, `\n${this.load?.startedAt} ${FINISHED};\n`, { flush: true }));
  }

  private write(action: () => void): void {
    inDataFolder(dirname(this.path), action);
  }
}
