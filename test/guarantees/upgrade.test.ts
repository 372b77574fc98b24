import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { releaseObstacle, releaseRoot } from "../../scripts/services/releases.js";
import { localFile } from "../../src/formats/byte-source.js";
import { openRowFile } from "../../src/formats/row-files.js";
import { idsOfResults, upgrade } from "../promises/builds.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { BROKERS, calledIds, createTopic, NO_SERVERS } from "../support/kafka.js";
import { range, until } from "../support/wait.js";

describe.skipIf(NO_SERVERS || releaseObstacle("22a3b29"))("a rolling upgrade from 22a3b29", () => {
  test("old and new workers share a group, and call each row once on the way up and back", async () => {
    const topic = await createTopic(4);
    const project = await upgrade(releaseRoot("22a3b29"), {
      source: { type: "kafka", brokers: BROKERS, topic: topic.name },
      checkpoint: { interval: "100ms" },
      sinks: [
        { type: "clickhouse", url: CLICKHOUSE_URL },
        { type: "s3", path: "objects", object: { interval: "1s" } },
      ],
    });
    const { api, old, today } = project;
    const workers = [];
    let sent = 0;
    /** Rows keep coming while the group changes, and some more once it has settled. */
    const settle = async (...members) => {
      const send = async () => {
        await topic.sendIds(8, sent);
        sent += 8;
      };
      await until(async () => {
        await send();
        return members.every((member) => member.partitions().length === 4 / members.length);
      }, 200);
      await send();
      await until(() => api.calls.length >= sent);
    };
    const start = (build) => workers[workers.push(build.start("run", "pipeline.json", "--json")) - 1];

    const first = start(old);
    await settle(first);
    const upgraded = start(today);
    await settle(first, upgraded);
    await first.kill("SIGTERM");
    // The new worker now leads the group, and the old build opens a table that the new one has written to.
    const rolledBack = start(old);
    await settle(upgraded, rolledBack);
    await upgraded.kill("SIGTERM");
    await settle(rolledBack);
    await rolledBack.kill("SIGTERM");

    for (const worker of workers) {
      const { code, summary, stderr } = await worker.done;
      expect([code, summary.ok > 0], stderr).toEqual([0, true]);
    }
    expect(upgraded.stderr).not.toMatch(/have no result/);
    expect(calledIds(api)).toEqual(range(sent));
    expect(await topic.committed(project.name)).toEqual(await topic.ends());
    const [results, copies] = await Promise.all([
      today.results(),
      old.sql(`SELECT count() AS rows FROM ${project.name}`),
    ]);
    expect([idsOfResults(results), Number(copies[0].rows)]).toEqual([range(sent), sent]);
    const inObjects = await readObjects(join(project.dir, "objects"));
    expect(idsOfResults(inObjects)).toEqual(range(sent));
  });
});

async function readObjects(folder) {
  const rows = [];
  for (const name of readdirSync(folder, { recursive: true }).filter((one) => one.endsWith(".parquet")))
    for await (const { texts } of (await openRowFile("parquet", await localFile(join(folder, name)))).rows(["input"]))
      rows.push(...texts.map((text) => JSON.parse(text)));
  return rows;
}
