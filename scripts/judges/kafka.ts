import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { kafkaServer } from "../services/kafka.js";

const VERSIONS = ["2.8.2", "3.9.1"];

/** Runs check, run, generate, status and reset on older brokers, in their own protocol versions and in lower ones. */
export async function kafka(): Promise<string> {
  for (const version of VERSIONS) {
    const dir = mkdtempSync(join(tmpdir(), "rowcall-judge-"));
    const broker = await kafkaServer(dir, { version });
    try {
      await broker.start();
      const env = { ...process.env, KAFKA_BROKERS: broker.address };
      const test = ["test/clients/kafka/versions.test.ts", "-t", "every command works"];
      if (spawnSync("npx", ["vitest", "run", ...test], { env, stdio: "inherit" }).status !== 0)
        throw new Error(`the tests failed on Kafka ${version}`);
    } finally {
      await broker.stop();
      rmSync(dir, { recursive: true, force: true });
    }
  }
  return `every command works on Kafka ${VERSIONS.join(" and ")}`;
}
