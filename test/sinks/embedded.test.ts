import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, realpathSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { readResults } from "../../src/index.js";
import { Connection } from "../../src/sinks/clickhouse/connection.js";
import { connectTo, socketPaths } from "../../src/sinks/clickhouse/embedded/socket.js";
import { startApi } from "../support/api.js";
import { idsCsv, jsonLines, project, tempDir } from "../support/project.js";
import { gate, range, until } from "../support/wait.js";

/** Four rows are answered at once, and the fifth when `release` is called. */
async function heldPipeline(dataDir = tempDir()) {
  const last = gate();
  const api = await startApi(({ id }) => (id === "4" ? last.opened : undefined));
  const config = { request: { url: `${api.url}/{id}` }, checkpoint: { interval: "20ms" } };
  const pipeline = project(config, { "rows.csv": idsCsv(5) }, { ROWCALL_DATA_DIR: dataDir });
  const folder = join(realpathSync(dataDir), "v1", pipeline.name);
  return {
    ...{ api, pipeline, folder, release: last.open },
    count: `SELECT count() FROM ${pipeline.name}`,
    async start() {
      const worker = pipeline.worker();
      await until(() => worker.storedRows() === 4 || !worker.running);
      return worker;
    },
    async connect() {
      const connection = await Connection.open({ folder });
      onTestFinished(() => connection.close());
      return connection;
    },
  };
}

const asUser = async (connection, sql) => text(await connection.streamAsIs(sql, "CSV"));
const ENDLESS = "SELECT count() FROM system.numbers";
const endlessQueries = async (connection) =>
  Number(await connection.column(`SELECT count() FROM system.processes WHERE query = '${ENDLESS}'`));

describe("while an embedded run goes on", () => {
  test("commands that read work, and commands that write are turned away", async () => {
    const { api, pipeline, folder, count, start, release } = await heldPipeline();
    const worker = await start();

    const [results, sql, status, check, dry, exported, ...writers] = await Promise.all([
      pipeline.cli("results"),
      pipeline.cli("sql", count, "--format", "csv"),
      pipeline.cli("status", "--json"),
      pipeline.cli("check", "--connect"),
      pipeline.cli("replay", "--from", "0", "--dry", "--json"),
      pipeline.cli("export", "so-far.jsonl"),
      pipeline.cli("run"),
      pipeline.cli("replay", "--from", "0"),
    ]);
    for (const reader of [results, sql, status, check, dry]) expect(reader).toMatchObject({ code: 0, stderr: "" });
    expect(jsonLines(results.stdout)).toHaveLength(4);
    expect(sql.stdout).toMatch(/^4$/m);
    expect(status.summary).toMatchObject({ ok: 4, failed: 0 });
    expect(dry.summary).toMatchObject({ rows: 5, to_call: 1 });
    expect(exported.code).toBe(0);
    expect(readFileSync(join(pipeline.dir, "so-far.jsonl"), "utf8")).toContain('"3"');
    vi.stubEnv("ROWCALL_DATA_DIR", join(folder, "../.."));
    const read = [];
    for await (const result of readResults(join(pipeline.dir, "pipeline.json"))) read.push(result);
    expect(read).toHaveLength(4);
    for (const { code, stderr } of writers) {
      expect(code).toBe(1);
      expect(stderr).toContain(`another rowcall (process ${worker.pid}) is writing`);
      expect(stderr).not.toContain("Cannot lock");
    }

    release();
    expect(await worker.done).toMatchObject({ code: 0, summary: { ok: 5 } });
    expect(api.calls).toHaveLength(5);
  });

  test("no query of a reader harms the run, and a reader goes on when the run ends", async () => {
    const { pipeline, folder, count, start, connect, release } = await heldPipeline();
    const worker = await start();
    const reader = await connect();
    const raw = `${pipeline.name}_raw`;
    expect(statSync(dirname(socketPaths(folder)[0])).mode & 0o777).toBe(0o700);

    await expect(asUser(reader, "SELEC 1")).rejects.toMatchObject({ code: 62 });
    await expect(asUser(reader, "SELECT * FROM nothing")).rejects.toMatchObject({ code: 60 });
    await expect(asUser(reader, `SELECT 1; DROP TABLE ${raw}`)).rejects.toThrow("Multi-statements");
    for (const statement of [
      `DROP TABLE ${raw}`,
      `/* SELECT */ TRUNCATE TABLE ${raw}`,
      `WITH 1 AS n INSERT INTO ${raw} (source_offset) SELECT n`,
      "SET max_threads = 1",
      "USE system",
      "SYSTEM STOP MERGES",
      "KILL QUERY WHERE 1",
      "SELECT 1 INTO OUTFILE 'out.csv'",
      "SELECT 1 SETTINGS max_result_rows = 0",
      "SELECT * FROM system.numbers",
      "SELECT repeat('x', 10000) || toString(number) FROM numbers(10000)",
    ])
      await expect(asUser(reader, statement), statement).rejects.toThrow(
        "While another rowcall process uses the folder",
      );
    expect(await asUser(reader, `-- a note\n(select 'INTO OUTFILE ''x''');`)).toBe(`"INTO OUTFILE 'x'"\n`);
    expect(await asUser(reader, "show tables")).toContain(raw);
    await expect(reader.run(`DROP TABLE ${raw}`)).rejects.toThrow("is writing");
    await expect(reader.column(`DROP TABLE ${raw}`)).rejects.toMatchObject({ code: 164 });
    await reader.column("SET max_query_size = 1");
    await expect(reader.rows("SELECT throwIf(number = 20000) FROM numbers(30000)")).rejects.toMatchObject({
      code: 395,
    });

    // More than one block, and more than a socket's buffer.
    const many = await text(await reader.stream("SELECT number AS n FROM numbers(200000)", "CSVWithNames"));
    expect(many === `"n"\n${range(200_000).join("\n")}\n`).toBe(true);
    const exact = "SELECT 9007199254740993::Int64, 1.10::Decimal(9, 2), 'a/b' FROM numbers(10000)";
    expect(new Set((await reader.rows(exact)).map((row) => JSON.stringify(row)))).toEqual(
      new Set(['["9007199254740993","1.10","a/b"]']),
    );
    const saved = join(tempDir({ "saved.csv": "old\n" }), "saved.csv");
    await reader.save(count, "CSV", { max_threads: 1 }, saved);
    expect(readFileSync(saved, "utf8")).toBe("4\n");

    (await connectTo(folder)).end("not HTTP\r\n\r\n");
    for (const isUsers of [true, false]) {
      const socket = await connectTo(folder);
      const body = JSON.stringify({ query: { sql: ENDLESS, format: "CSV", isUsers } });
      socket.write(`POST / HTTP/1.1\r\nhost: x\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
      await until(async () => (await endlessQueries(reader)) === 1);
      socket.destroy();
      await until(async () => (await endlessQueries(reader)) === 0);
    }

    // This query lasts until the last row is stored: endlessly in the run, and briefly when it is repeated.
    const spanning = reader.column(
      `SELECT count() FROM numbers(if((${count}) = 5, 7, 1000000000000000)) WHERE NOT ignore(number)`,
    );
    await until(
      async () => (await reader.column("SELECT 1 FROM system.processes WHERE query LIKE '%ignore%'")).length === 2,
    );
    release();
    expect(await worker.done).toMatchObject({ code: 0, summary: { ok: 5 } });
    expect(await spanning).toEqual(["7"]);
  });

  test.each([
    ["whose path is too long for a socket", "long-".repeat(30), () => {}],
    // As on a file system without sockets, none can be made in the folder.
    ["that takes no socket", "plain", (folder) => writeFileSync(dirname(socketPaths(folder)[0]), "")],
  ])("a folder %s is read, also after a kill", async (_, name, prepare) => {
    const dataDir = join(tempDir(), name);
    mkdirSync(dataDir);
    const { folder, count, start, connect } = await heldPipeline(dataDir);
    mkdirSync(folder, { recursive: true });
    prepare(folder);
    const worker = await start();
    const reader = await connect();
    expect(await reader.column(count)).toEqual(["4"]);

    await worker.kill();
    expect(await reader.column(count)).toEqual(["4"]);
    await reader.close();
    for (const path of socketPaths(folder)) expect(() => statSync(path)).toThrow();
  });
});

test("a reader finishes its query, gives the folder to a run, and then reads through the run", async () => {
  const { count, start, connect, release } = await heldPipeline();
  const reader = await connect();
  let isReading = true;
  const reading = (async () => {
    while (isReading) expect(await reader.column("SELECT sleep(0.1)")).toEqual(["0"]);
  })();

  const worker = await start();
  isReading = false;
  await reading;
  expect(await reader.column(count)).toEqual(["4"]);
  release();
  expect(await worker.done).toMatchObject({ code: 0, stderr: expect.not.stringContaining("Cannot lock") });
});

test.skipIf(process.platform !== "linux")("a holder with no socket, such as an earlier release, is named", async () => {
  const folder = tempDir();
  const program = 'new (require("chdb").Session)(process.argv[1]); console.log("open"); process.stdin.resume()';
  const holder = spawn(process.execPath, ["-e", program, folder]);
  onTestFinished(() => void holder.kill("SIGKILL"));
  await once(holder.stdout, "data");

  await expect(Connection.open({ folder })).rejects.toThrow(`process ${holder.pid} is using`);
});
