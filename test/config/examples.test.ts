import { createHmac } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Ajv from "ajv";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { freePort } from "../../scripts/services/ports.js";
import { startDemoApi } from "../../src/cli/demo/api.js";
import { checkConfig } from "../../src/config/load.js";
import { configSchema, tokenServerSchema } from "../../src/config/schema.js";
import { analyzeEvents } from "../../src/index.js";
import { workflowSchema } from "../../src/workflow/options.js";
import { startApi } from "../support/api.js";
import { query } from "../support/clickhouse.js";
import { createTable, POSTGRESQL } from "../support/databases.js";
import { createTopic, NO_SERVERS } from "../support/kafka.js";
import { CLIENT, startOidc } from "../support/oidc.js";
import { jsonLines, spawnCli, tempDir, uniqueName } from "../support/project.js";
import { NO_REGISTRY, REGISTRY_URL } from "../support/registry.js";
import { BUCKET, NO_S3, rowsIn, s3Place } from "../support/s3.js";
import { until } from "../support/wait.js";

const CONFIG = join(import.meta.dirname, "../../config");

function rowcall(env) {
  const cwd = tempDir();
  return (command, file, ...args) =>
    spawnCli([command, join(CONFIG, file), ...args], { cwd, env: { ROWCALL_DATA_DIR: cwd, ...env } });
}

test("each example has a test here", () => {
  const examples = readdirSync(CONFIG).filter((file) => file.endsWith(".yaml"));
  expect(examples.sort()).toEqual([
    "custom-code.yaml",
    "enrich-file.yaml",
    "enrich-topic.yaml",
    "load-topic.yaml",
    "minute-report.yaml",
    "nightly.yaml",
    "orders.yaml",
    "token-server.yaml",
  ]);
});

test.skipIf(!POSTGRESQL.url)("nightly.yaml, and orders.yaml in it", async () => {
  const rows = `SELECT n AS id, 'paid' AS status, n / 4.0 AS total FROM ${POSTGRESQL.numbers(10)}`;
  const [{ source }, lake] = [await createTable(POSTGRESQL, `CREATE TABLE $T AS ${rows}`), tempDir()];
  const env = { ROWCALL_DATA_DIR: lake, DATABASE_URL: source.url, ORDERS_TABLE: source.table, LAKE: lake };
  const { code, summary } = await spawnCli(["workflow", "run", join(CONFIG, "nightly.yaml"), "--json"], {
    cwd: lake,
    env,
  }).done;

  expect(code).toBe(0);
  expect(summary.tasks).toMatchObject({
    orders: { state: "success", summary: { ok: 10 } },
    alert: { state: "skipped" },
  });
});

test("the JSON Schemas accept every example, and find a mistake", () => {
  const validatorOf = (kind) =>
    new Ajv({ strict: false }).compile(
      JSON.parse(readFileSync(join(CONFIG, `../schemas/${kind}.schema.json`), "utf8")),
    );
  const [pipeline, workflow] = ["config", "workflow"].map(validatorOf);
  for (const file of readdirSync(CONFIG).filter((name) => /(?<!server)\.yaml$/.test(name))) {
    const config = parse(readFileSync(join(CONFIG, file), "utf8"));
    const validate = config.tasks ? workflow : pipeline;
    expect(validate(config), `${file}: ${JSON.stringify(validate.errors)}`).toBe(true);
    expect(validate({ ...config, concurency: 1 })).toBe(false);
  }
});

test("every config in the manual is valid, alone or as a part of one", () => {
  const root = join(CONFIG, "..");
  const pages = [
    "README.md",
    ...readdirSync(join(root, "docs"), { recursive: true }).flatMap((name) =>
      name.endsWith(".md") ? `docs/${name}` : [],
    ),
  ];
  const env = new Proxy(
    {},
    {
      get(_, name) {
        if (/(URL|API)$/.test(name)) return `${/DATABASE/.test(name) ? "mysql" : "http"}://host`;
        return /BROKERS$/.test(name) ? "host:9092" : "0123456789abcdef";
      },
    },
  );
  const blocks = pages.flatMap((page) =>
    [...readFileSync(join(root, page), "utf8").matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => [page, text]),
  );
  expect(blocks.length).toBeGreaterThan(15);
  for (const [page, text] of blocks) {
    const part = parse(text.replaceAll(/\$\{file:[^}]*\}/g, "${SECRET}"), { uniqueKeys: false });
    const source = { type: "kafka", brokers: "host:9092", topic: "rows" };
    const isRequests = !Object.keys(part).some((key) => key in configSchema.shape);
    const pipeline = {
      name: "example",
      source,
      ...(isRequests ? { request: { url: "http://host/", ...part } } : part),
    };
    const [written, schema] = part.tasks
      ? [part, workflowSchema]
      : part.secret
        ? [part, tokenServerSchema]
        : [pipeline, configSchema];
    expect(() => checkConfig(written, root, env, schema), `${page}: ${text}`).not.toThrow();
  }
});

test("enrich-file.yaml", async () => {
  const { url, server } = await startDemoApi(0);
  onTestFinished(() => void server.close());
  const cli = rowcall({ API_URL: url });
  await cli("run", "enrich-file.yaml").done;

  const { stdout } = await cli("sql", "enrich-file.yaml", "SELECT id, plan, city FROM enrich_file WHERE id = 1").done;
  expect(jsonLines(stdout)).toEqual([{ id: 1, plan: "team", city: "Nairobi" }]);
});

test("custom-code.yaml", async () => {
  const api = await startApi(({ method, url, headers, nth }) => {
    const expected = createHmac("sha256", "only-for-the-demo")
      .update(`${headers["x-time"]}\n${method}\n${url}\n`)
      .digest("hex");
    if (headers["x-signature"] !== expected) return { status: 400 };
    return { body: nth === 1 ? `)]}'{"error":"busy"}` : {} };
  });

  expect((await rowcall({ API_URL: api.url })("run", "custom-code.yaml", "--json").done).summary).toMatchObject({
    ok: 3,
    calls: 6,
  });
  expect(api.calls[0].headers["sec-fetch-mode"]).toBe("cors");
});

test.skipIf(NO_SERVERS)("enrich-topic.yaml", async () => {
  const [oidc, topic] = [await startOidc(), await createTopic(2)];
  await topic.send([1, 2, 3].map((user_id) => ({ key: `${user_id}`, value: JSON.stringify({ user_id }) })));
  const env = {
    API_URL: oidc.api.url,
    TOKEN_URL: oidc.token_url,
    CLIENT_SECRET: CLIENT.client_secret,
    TOPIC: topic.name,
  };

  expect((await rowcall(env)("run", "enrich-topic.yaml", "--to-end").done).code).toBe(0);
  expect(await query(`SELECT countIf(ok) AS n FROM enrich_topic WHERE url LIKE '${oidc.api.url}/%'`)).toEqual([
    { n: 3 },
  ]);
});

test.skipIf(NO_SERVERS || NO_S3)("minute-report.yaml", async () => {
  const [place, TOPIC] = [await s3Place(), uniqueName()];
  const cli = rowcall({ TOPIC, BUCKET, NAME: `${place.prefix}` });
  await cli("generate", "minute-report.yaml", "--count", "150", "--rate", "2", "--from", "2025-01-15T10:00Z").done;
  await cli("run", "minute-report.yaml", "--to-end").done;

  const { report } = await analyzeEvents(`s3a://${BUCKET}/${place.prefix}-reports/2025-01-15_13-30.parquet`);
  expect(report.total_events).toBe(120);
  expect(await rowsIn(await place.download())).toHaveLength(150);
});

test.skipIf(NO_SERVERS)("load-topic.yaml", async () => {
  const topic = await createTopic(1);
  await rowcall({ TOPIC: topic.name })("run", "load-topic.yaml").done;

  expect((await topic.records()).map(({ key }) => String(key))).toEqual(["1", "2", "3"]);
});

test.skipIf(NO_SERVERS || NO_S3 || NO_REGISTRY)("compose/pipeline.yaml, by the stack's commands", async () => {
  const [place, api] = await Promise.all([s3Place(), startApi()]);
  const cli = rowcall({
    PIPELINE: place.prefix,
    TOPIC: uniqueName(),
    BUCKET,
    REGISTRY_URL,
    API_URL: api.url,
  });
  const file = "../compose/pipeline.yaml";
  await cli("generate", file, "--count", "50", "--partitions", "2").done;

  expect((await cli("try", file, "--dry", "--rows", "1").done).code).toBe(0);
  expect((await cli("run", file, "--to-end", "--json").done).summary).toMatchObject({ ok: 50, finished: true });
});

test("token-server.yaml", async () => {
  const [oidc, port, secret] = [await startOidc(), await freePort(), "0123456789abcdef"];
  const env = { TOKEN_URL: oidc.token_url, CLIENT_SECRET: CLIENT.client_secret, TOKEN_SERVER_SECRET: secret };
  const server = rowcall(env)("token-server", "token-server.yaml", "--port", String(port));
  await until(() => server.stderr.includes("serving tokens"));

  const answer = await fetch(`http://127.0.0.1:${port}/token`, {
    method: "POST",
    headers: { authorization: `Bearer ${secret}` },
  });
  expect(await answer.json()).toMatchObject({ access_token: oidc.issued[0] });
});
