import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { clickhouseObstacle } from "../../scripts/services/clickhouse.js";
import { kafkaObstacle } from "../../scripts/services/kafka.js";
import { minioObstacle } from "../../scripts/services/minio.js";

test.skipIf(kafkaObstacle() || clickhouseObstacle() || minioObstacle())(
  "the chaos run's short form, with one fault of each kind",
  { timeout: 400_000 },
  async ({ signal }) => {
    const script = join(import.meta.dirname, "../../scripts/chaos/main.ts");
    const args = ["--import", "tsx", script, "--rows", "6000", "--faults", "6"];
    const outcome = JSON.parse((await promisify(execFile)(process.execPath, args, { signal })).stdout);

    expect(Object.values(outcome.by_fault)).toMatchObject(Array(6).fill({ faults: 1 }));
    // Six partitions of 20 slots: the answer log saves every call that was not in flight.
    expect(outcome.by_fault.SIGKILL.repeated).toBeLessThanOrEqual(120);
    expect(outcome).toMatchObject({
      rows_lost: { clickhouse: 0, s3: 0 },
      rows_doubled: { clickhouse: 0, s3: 0 },
      rows_failed: 0,
      rows_wrong: 0,
    });
  },
);
