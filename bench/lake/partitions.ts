import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { inFolder, type Line, median, type Timed } from "../harness.js";
import { Orders, type SparkRun, YEAR_SECONDS } from "./orders.js";

/** A load into 365 daily partitions, from rows whose days are in random order, against Spark. */
export function partitions(rows = 3_000_000, rounds = 3): Promise<Line[]> {
  const second = `abs(hashint8(n)::bigint) % ${YEAR_SECONDS}`;
  return Orders.with(rows, second, (orders) =>
    inFolder(async (dir) => {
      const folder = (name: string): string => mkdirSync(join(dir, name), { recursive: true }) ?? "";
      const [peer, own]: [SparkRun[], Timed[]] = [[], []];
      for (let round = 0; round < rounds; round++) {
        peer.push(await orders.sparkCopy(folder(`spark${round}`)));
        own.push(await orders.copy(folder(`own${round}`)));
      }
      const [peerFiles = 0, ownFiles = 0] = await orders.check(dir, "spark0", "own0");
      const [seconds, peakMb] = [median(own.map((run) => run.seconds)), median(own.map((run) => run.peakMb))];
      const peerMb = median(peer.map((run) => run.peakMb));
      const line = (who: string, time: number, memory: number, files: number): Line => ({
        who,
        seconds: time.toFixed(1),
        "peak MB": memory,
        files,
        "rowcall ÷ this": `${(seconds / time).toFixed(2)}, ${(peakMb / memory).toFixed(2)}`,
      });
      return [
        line("rowcall", seconds, peakMb, ownFiles),
        line("Spark", median(peer.map((run) => run.seconds)), peerMb, peerFiles),
        line("Spark, once it has started", median(peer.map((run) => run.workSeconds)), peerMb, peerFiles),
      ];
    }),
  );
}
