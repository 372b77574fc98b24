import { existsSync } from "node:fs";
import { stopDownloads } from "../../../scripts/services/cache.js";
import { program, provide } from "../../../scripts/services/need.js";
import { COMPOSE, KAFKA, MINIO, PROMETHEUS, PROMTOOL, PYTHON } from "../../../scripts/services/needs.js";
import { RELEASE_NEEDS } from "../../../scripts/services/releases.js";
import { Stack } from "../../../scripts/services/stack.js";
import { beginTestRun } from "../../../scripts/test-run/test-run.js";
import { PUBLIC_DATA } from "../public-data.js";
import { precompile } from "./precompile.js";

/** What tests use beside the stack's servers. Some start a Kafka or a MinIO of their own, in order to kill it. */
const NEEDS = [
  ...[KAFKA, MINIO, PYTHON, COMPOSE, PROMETHEUS, PROMTOOL, ...RELEASE_NEEDS],
  ...[program("javac", "default-jdk-headless"), program("ps", "procps"), program("soffice", "libreoffice-calc")],
  program("nginx", "nginx-light"),
  ...["openssl", "chromium", "curl"].map((name) => program(name)),
];

export default async function setup(project) {
  // Vitest removes its own folder, but not when it is interrupted.
  const run = beginTestRun([project.tmpDir]);
  try {
    const stack = new Stack(run.servicesDir);
    const unmet = new Map(await stack.up(process.env));
    for (const need of NEEDS) if (!unmet.has(need)) unmet.set(need, provide(need));
    const skipped = [...unmet.values()].filter(Boolean);
    if (skipped.length > 0 && process.env.CI === "true") throw new Error(`CI may skip nothing.\n${skipped.join("\n")}`);
    if (!existsSync(PUBLIC_DATA))
      skipped.push(`the public test files: there is no ${PUBLIC_DATA}. CONTRIBUTING.md says how to get them`);
    stopDownloads();
    Object.assign(process.env, stack.env(), await precompile(), { AWS_EC2_METADATA_DISABLED: "true" });
    // Node parses these certificates at every start, and no test leaves the machine.
    delete process.env.NODE_EXTRA_CA_CERTS;
    return async () => {
      for (const reason of skipped) console.warn(`Skipped the tests that need ${reason}`);
      await run.end();
    };
  } catch (error) {
    await run.end();
    throw error;
  }
}
