import { ok } from "node:assert";
import { cpSync, mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { inFolder, type Line, median, type Timed } from "../harness.js";
import { Orders, type SparkRun, YEAR_SECONDS } from "./orders.js";

const SOURCE = { incremental: { column: "updated_at" } };
const SINK = { strategy: "merge_upsert" };
const NEW_YEAR = "2026-01-01 00:00:00Z";

/**
 * A table in daily partitions is loaded whole. Then 1% of its rows change: every fifth order of the last 18 days. The
 * second night reads those rows and merges them, against Spark's MERGE INTO with merge-on-read.
 */
export function secondNight(rows = 3_000_000, rounds = 3): Promise<Line[]> {
  return Orders.with(rows, `n * ${YEAR_SECONDS} / ${rows}`, (orders) =>
    inFolder(async (dir) => {
      await orders.query("CREATE INDEX ON orders (updated_at)");
      const folders = Array.from({ length: rounds }, (_, round) => join(dir, `own${round}`));
      const [peerDir, saved] = [join(dir, "spark"), join(dir, "saved")];
      for (const folder of [...folders, peerDir]) mkdirSync(folder);
      const [first, second, peer]: [Timed[], Timed[], SparkRun[]] = [[], [], []];
      for (const folder of folders) first.push(await orders.copy(folder, SOURCE, SINK));
      await orders.sparkCopy(peerDir);
      cpSync(peerDir, saved, { recursive: true });

      const { rowCount: changed } = await orders.query(`UPDATE orders SET status = 'returned', total = total + 1,
        updated_at = timestamptz '${NEW_YEAR}' + id * interval '1 ms' WHERE id >= ${0.95 * rows} AND id % 5 = 0`);
      await orders.query("VACUUM ANALYZE orders");
      for (const folder of folders) {
        rmSync(peerDir, { recursive: true });
        cpSync(saved, peerDir, { recursive: true });
        peer.push(await orders.spark(peerDir, "merge", NEW_YEAR));
        const night = await orders.copy(folder, SOURCE, SINK);
        ok(night.ok < 1.1 * (changed ?? 0), `the second night stored ${night.ok} rows, and ${changed} have changed`);
        second.push(night);
      }
      await orders.check(dir, "spark", "own0");

      const seconds = median(second.map((run) => run.seconds));
      const line = (who: string, runs: Timed[], time = median(runs.map((run) => run.seconds))): Line => ({
        who,
        seconds: time.toFixed(1),
        "peak MB": median(runs.map((run) => run.peakMb)),
        "the second night ÷ this": (seconds / time).toFixed(3),
      });
      return [
        line("rowcall, the second night", second),
        line("rowcall, the first night", first),
        line("Spark's MERGE INTO", peer),
        line("the same, once Spark has started", peer, median(peer.map((run) => run.workSeconds))),
      ];
    }),
  );
}
