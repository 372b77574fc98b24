import { cpSync, statSync, utimesSync } from "node:fs";
import { describe, expect, test, vi } from "vitest";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { spawnCli, tempDir } from "../support/project.js";
import { NO_S3, s3Place } from "../support/s3.js";
import { range, until } from "../support/wait.js";
import { loggedJob, paged, pageOf, plain } from "./job.js";

const KEY = "sk-live/0123456789+abcdef";
const LASTING = "* EXCEPT (fetched_at, latency_ms, duration_ms, response_headers), response_headers['x-note'] AS note";
const rule = (when, then) => ({ when, then });
const cli = (job, ...args) => spawnCli([args[0], "pipeline.json", ...args.slice(1)], { cwd: job.dir });

describe.skipIf(!CLICKHOUSE_URL)("a logged result", () => {
  test("is stored as the killed run would have stored it, whatever the answer was", async () => {
    const answers = [
      {
        body: { n: 1.2345678901234567, big: "9007199254740993" },
        headers: { "x-note": "caf\xe9", "set-cookie": "a=b" },
      },
      { body: '{"n": 2, "big": "7",\n\n"text": "naïve 🙂\\u0000"}\n' },
      { status: 422, body: { error: "no\nway" } },
      { body: Buffer.from([0, 255, 10, 1]), headers: { "content-type": "image/png" } },
      { status: 204, body: "" },
      { body: { n: "not a number" } },
      { body: { n: 3, big: "1", long: "é".repeat(300_000) } },
      { body: { n: 4, big: "2" } },
    ];
    const fields = [
      { name: "n", type: "double" },
      { name: "big", type: "long" },
    ];
    const job = await loggedJob(
      (url) => ({
        request: [
          { name: "first", url: `${url}/first/{id}` },
          { name: "second", url: `${url}/{id}`, response: { schema: "answer.avsc" } },
        ],
        columns: { earlier: "responses.first.status", line: "record.line" },
      }),
      {
        rows: 8,
        answer: ({ id, url }) => (url.includes("first") ? undefined : answers[id]),
        files: { "answer.avsc": JSON.stringify({ type: "record", name: "Answer", fields }) },
      },
    );
    const expected = await job.killAfter(14, LASTING);
    await job.run();

    expect(job.called()).toEqual(["/first/7", "/7"]);
    expect(await job.stored(LASTING)).toEqual(expected);
    expect(expected.map(({ ok }) => ok)).toEqual([true, true, false, false, true, false, true, true]);
    expect(job.logs).toContainEqual(expect.objectContaining({ results: 7, earlier_answers: 0 }));
    expect(job.files()).toEqual([]);
  });

  test("is found by its id after the row has moved in its file", async () => {
    const job = await loggedJob((url) => ({ ...plain(url), id: "id" }));
    await job.killAfter(6);
    job.write("rows.csv", `id\n${range(12).reverse().join("\n")}\n`);
    await job.run();

    expect(job.called()).toEqual(["/11", "/10", "/9", "/8", "/7", "/6"]);
    expect((await job.stored()).map(({ response_body }) => Number(JSON.parse(response_body).id))).toEqual(
      range(12).reverse(),
    );
  });

  test("survives a new key, timeout, limit, concurrency and column", async () => {
    const request = (url, token, more) => ({ url: `${url}/{id}`, auth: { type: "bearer", token }, ...more });
    const job = await loggedJob((url) => ({ request: request(url, KEY) }));
    await job.killAfter(6);
    const more = { timeout: "5s", middleware: [{ type: "rate_limit", limit: 1000, per: "1s" }] };
    await job.run({
      request: request(job.api.url, "another-key-1234", more),
      concurrency: 3,
      columns: { echo: "response.body.id" },
    });

    expect(job.called().sort()).toEqual(["/6", "/7", "/8", "/9"]);
    expect((await job.stored("echo")).map(({ echo }) => Number(echo))).toEqual(range(10));
  });

  test.each([
    ["URL", (url) => ({ url: `${url}/{id}?v=2` })],
    ["method", () => ({ method: "POST" })],
    ["header", () => ({ headers: { "accept-language": "de" } })],
    ["header from middleware", () => ({ middleware: [{ type: "headers", set: { tenant: "${TENANT}" } }] })],
    ["user", () => ({ auth: { type: "basic", username: "other", password: KEY } })],
    ["module", () => ({ middleware: [{ type: "module", path: "own.mjs" }] })],
    ["rule", () => ({ response: { rules: [rule("response.status == 404", "ok")] } })],
  ])("is not used after a change of the %s", async (what, change) => {
    vi.stubEnv("TENANT", "the-first-tenant");
    const middleware = [{ type: "headers", set: { tenant: "${TENANT}" } }];
    const files = { "own.mjs": "export default () => (request, next) => next(request);" };
    const job = await loggedJob((url) => ({ request: { url: `${url}/{id}`, middleware } }), { files });
    await job.killAfter(6);
    if (what === "header from middleware") vi.stubEnv("TENANT", "the-second-tenant");
    await job.run({ request: { ...job.config.request, ...change(job.api.url) } });

    expect(job.called()).toHaveLength(10);
    expect(job.files()).toEqual([]);
  });

  test("is not used once it is older than retention", async () => {
    const job = await loggedJob((url) => ({ ...plain(url), retention: "1h" }));
    await job.killAfter(6);
    const twoHoursAgo = Date.now() / 1000 - 2 * 3600;
    for (const path of job.files()) utimesSync(path, twoHoursAgo, twoHoursAgo);
    await job.run();

    expect(job.called()).toHaveLength(10);
  });

  test("leaves it to the module's loader to say that its file is missing", async () => {
    const job = await loggedJob((url) => paged(url, { middleware: [{ type: "module", path: "missing.mjs" }] }));
    const messageOf = (changes) => job.run(changes).catch(({ message }) => message);
    expect(await messageOf()).toBe(await messageOf({ answer_log: false }));
  });

  test("is not used for a row that has changed under its id", async () => {
    const job = await loggedJob((url) => ({ id: "id", request: { url: `${url}/{id}{?q}` } }), {
      files: { "rows.csv": "id,q\n1,a\n2,b\n3,c\n" },
    });
    await job.killAfter(2);
    job.write("rows.csv", "id,q\n1,a\n2,new\n3,c\n");
    await job.run();
    expect(job.called()).toEqual(["/2?q=new", "/3?q=c"]);
  });

  test("that failed is not used after a change that may mend it, and a refusal never is", async () => {
    const statuses = { 1: 400, 2: 403 };
    const job = await loggedJob(plain, { rows: 5, answer: ({ id }) => ({ status: statuses[id] }) });
    await job.killAfter(4);
    const left = tempDir();
    cpSync(job.folder, left, { recursive: true });
    await job.run();
    expect(job.called()).toEqual(["/2", "/4"]);

    await query(`TRUNCATE TABLE ${job.name}_raw`);
    cpSync(left, job.folder, { recursive: true });
    await job.run({ request: { ...job.config.request, timeout: "1m" } });
    expect(job.called().slice(2)).toEqual(["/1", "/2", "/4"]);
  });

  test("is not used by a forced replay, which resumes from a log of its own", async () => {
    let round = 1;
    let holds = false;
    const job = await loggedJob(plain, { answer: ({ id }) => (holds && id === "7" ? "handled" : { body: { round } }) });
    await job.killAfter(6);
    [round, holds] = [2, true];
    const killed = cli(job, "replay", "--force", "--from=0");
    await until(() => job.api.counts.has("7"));
    await killed.kill();
    holds = false;
    // The killed process would hold the replay for some seconds more.
    await query(
      `INSERT INTO ${job.name}_replays (key, revision) SELECT DISTINCT key, revision FROM ${job.name}_replays`,
    );
    expect((await cli(job, "replay", "--force", "--from=0").done).code).toBe(0);

    expect(job.called()).toEqual([...range(8), 7, 8, 9].map((id) => `/${id}`));
    expect(await job.stored("DISTINCT response_body")).toEqual([{ response_body: '{"round":2}' }]);
  });

  test("is deleted by a reset, and is not used after a reset from another data folder", async () => {
    const job = await loggedJob(plain);
    await job.killAfter(6);
    const elsewhere = tempDir();
    cpSync(job.folder, elsewhere, { recursive: true });
    const { stdout } = await cli(job, "reset", "--yes").done;
    expect(stdout).toContain(`the answer log in ${job.folder}`);
    expect(job.files()).toEqual([]);

    cpSync(elsewhere, job.folder, { recursive: true });
    await job.run();
    expect(job.called()).toHaveLength(10);
  });

  test.skipIf(NO_S3)("is not used after a reset of S3 from another data folder", async () => {
    const { options } = await s3Place();
    let holds = true;
    const job = await loggedJob((url) => ({ ...plain(url), sinks: [{ type: "s3", ...options }] }), {
      answer: ({ id }) => (holds && id === "6" ? "handled" : undefined),
    });
    job.write("pipeline.json", job.config);
    const killed = cli(job, "run");
    await until(() => job.api.counts.has("6"));
    await killed.kill();
    holds = false;
    await spawnCli(["reset", "pipeline.json", "--yes"], { cwd: job.dir, env: { ROWCALL_DATA_DIR: tempDir() } }).done;
    expect(job.files()).toHaveLength(1);
    await job.run();
    expect(job.called()).toHaveLength(7 + 10);
  });

  test("does not exist with answer_log: false", async () => {
    const job = await loggedJob((url) => ({ ...plain(url), answer_log: false }));
    await job.killAfter(6);
    expect(job.files()).toEqual([]);
  });
});

describe.skipIf(!CLICKHOUSE_URL)("a row of several calls", () => {
  const whole = (id) => ({ response_body: JSON.stringify(range(5, 1).map((page) => `${id}.${page}`)) });

  test("goes on where --max-calls cut it off", async () => {
    const job = await loggedJob(paged, { rows: 1, answer: pageOf });
    await job.run({}, { maxCalls: 3 });
    await job.run();
    expect(job.called()).toEqual(["/0", "/0?after=2", "/0?after=3", "/0?after=4", "/0?after=5"]);
    expect(await job.stored()).toEqual([whole(0)]);
  });

  test("goes on from a cursor that the server keeps, which is the same for every page", async () => {
    let page = 0;
    const answer = () => ({ body: { data: [`0.${++page}`], next: page < 5 ? "scroll" : null } });
    const job = await loggedJob(paged, { rows: 1, answer });
    await job.run({}, { maxCalls: 3 });
    await job.run();
    expect(await job.stored()).toEqual([whole(0)]);
  });

  test("starts its list over if the logged cursor has expired", async () => {
    let era = "old";
    const answer = (call) => {
      const { data, next } = pageOf(call).body;
      return call.url.endsWith(era) || !call.url.includes("?")
        ? { body: { data, next: next && next + era } }
        : { status: 410 };
    };
    const job = await loggedJob(paged, { rows: 1, answer });
    await job.killAfter(2);
    era = "new";
    await job.run();
    expect(job.called().slice(0, 3)).toEqual(["/0?after=3old", "/0", "/0?after=2new"]);
    expect(await job.stored()).toEqual([whole(0)]);
  });

  test("keeps its submit after the poll's rules change, but not after the submit changes", async () => {
    const list = (url, body, rules) => [
      { name: "submit", url: `${url}/jobs`, body },
      { name: "job", url: `${url}/jobs/{submit.body.job}`, response: { rules } },
    ];
    const answer = ({ body }) => (body ? { body: { job: JSON.parse(body).kind } } : undefined);
    const job = await loggedJob((url) => ({ request: list(url, { kind: "a" }) }), { rows: 1, answer });
    await job.killAfter(1);
    await job.run({ request: list(job.api.url, { kind: "a" }, [rule("response.status == 202", "poll")]) });
    expect(job.called()).toEqual(["/jobs/a"]);

    await query(`TRUNCATE TABLE ${job.name}_raw`);
    await job.killAfter(1);
    await job.run({ request: list(job.api.url, { kind: "b" }) });
    expect(job.called()).toEqual(["/jobs", "/jobs/b"]);
  });

  test("calls a page again that today's rules refuse", async () => {
    let isBusy = true;
    const answer = (call) => ({ body: { ...pageOf(call).body, busy: isBusy && call.url.endsWith("=2") } });
    const job = await loggedJob(paged, { rows: 1, answer });
    await job.killAfter(3);
    isBusy = false;
    await job.run(paged(job.api.url, { response: { rules: [rule("response.body.busy", "retry")] } }));
    expect(job.called()).toEqual(["/0?after=2", "/0?after=4", "/0?after=5"]);
  });
});

describe.skipIf(!CLICKHOUSE_URL)("the log holds no credential", () => {
  test("that a page repeats in its link, and the next run follows the link with its own", async () => {
    const answer = ({ id, url }) => {
      const query = new URL(url, "http://api").searchParams;
      const page = Number(query.get("page") ?? 1);
      const next = page < 5 ? `/${id}?page=${page + 1}&api_key=${encodeURIComponent(query.get("api_key"))}` : null;
      const headers = { "x-echo": query.get("api_key"), "set-cookie": "session=cookie-value" };
      return { headers, body: { data: [page], key: query.get("api_key"), next } };
    };
    const keys = (url) => ({
      request: { url: `${url}/{id}?api_key=\${API_KEY}`, paginate: { type: "next_url", items: "data", next: "next" } },
    });
    vi.stubEnv("API_KEY", "sk-0123456789abcdef");
    const job = await loggedJob(keys, { rows: 2, answer });
    await job.killAfter(8);
    expect(job.content()).toContain("page=4");
    expect(job.content()).not.toMatch(/0123456789|cookie-value/);

    vi.stubEnv("API_KEY", "sk-the-next-key");
    await job.run();
    expect(job.called()).toEqual(["/1?page=4&api_key=sk-the-next-key", "/1?page=5&api_key=sk-the-next-key"]);
    expect(await job.stored()).toEqual(range(2).map(() => ({ response_body: "[1,2,3,4,5]" })));
  });

  test.each([
    ["UTF-16", (text) => ({ body: Buffer.from(`\uFEFF${text}`, "utf16le") })],
    ["escaped JSON", (text) => ({ body: text.replaceAll("/", "\\/") })],
  ])("that an answer repeats in %s", async (_, spelled) => {
    const answer = (call) => spelled(JSON.stringify({ ...pageOf(call).body, echo: KEY }));
    const job = await loggedJob((url) => paged(url, { auth: { type: "bearer", token: KEY } }), { rows: 2, answer });
    await job.killAfter(8);
    expect(job.content().replaceAll("\0", "")).not.toContain("0123456789");
    await job.run();
    expect(job.called()).toHaveLength(5);
  });

  test("that a row gets from a login of its own, and only the login is repeated", async () => {
    let logins = 0;
    const answer = ({ url, headers }) =>
      url === "/login"
        ? { body: { token: `row-token-${++logins}` } }
        : { body: { job: 7, echo: url === "/jobs/7" && headers.authorization } };
    const headers = { Authorization: "Bearer {login.body.token}" };
    const request = (url) => [
      { name: "login", url: `${url}/login` },
      { name: "submit", url: `${url}/jobs`, body: "row", headers },
      { name: "job", url: `${url}/jobs/{submit.body.job}`, headers },
    ];
    const job = await loggedJob((url) => ({ request: request(url) }), { rows: 2, answer });
    await job.killAfter(5);
    expect(job.content()).not.toContain("row-token");
    await job.run();
    expect(job.called()).toEqual(["/login", "/jobs/7"]);
  });

  test("that a cookie brings, and the request that reads the cookie gets a real one", async () => {
    const request = (url) => [
      { name: "visit", url: `${url}/visit` },
      { name: "post", url: `${url}/post`, body: { seen: "{visit.headers.set-cookie}" } },
    ];
    const answer = ({ url }) => ({ headers: url === "/visit" ? { "set-cookie": "s=cookie-value" } : {} });
    const job = await loggedJob((url) => ({ request: request(url) }), { rows: 1, answer });
    await job.killAfter(1);
    expect(job.content()).not.toContain("cookie-value");
    await job.run();
    expect(job.api.calls.at(-1).body).toBe('{"seen":"s=cookie-value"}');
  });

  test("and only its owner can read it", async () => {
    const modes = [];
    const job = await loggedJob(plain, {
      answer: ({ id }) =>
        void (id === "5" && modes.push(...[job.folder, ...job.files()].map((path) => statSync(path).mode & 0o777))),
    });
    await job.run();
    expect(modes).toEqual([0o700, 0o600]);
  });
});
