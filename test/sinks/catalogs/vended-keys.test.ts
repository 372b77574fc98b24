import { beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { leastPolicy } from "../../../scripts/minio-admin.js";
import { VendedAccess } from "../../../src/clients/iceberg/rest/vended-access.js";
import { Warehouse } from "../../../src/clients/iceberg/warehouse.js";
import { OutageError } from "../../../src/core/errors.js";
import { Secrets } from "../../../src/core/secrets.js";
import { fileLoader } from "../../support/catalogs/loader.js";
import { catalogFront, metadataFile, NO_REST_CATALOG, refusal, restLake } from "../../support/catalogs/real-catalog.js";
import { byId, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { project, tempDir } from "../../support/project.js";
import { BUCKET, minioAdmin, NO_S3, s3Place, s3Proxy } from "../../support/s3.js";
import { record } from "../../support/schemas.js";

const judge = useJudge();
const idsIn = async (sink) => byId(await judge("read", await metadataFile(sink))).map(({ id }) => id);
const DELEGATION = "x-iceberg-access-delegation";
const WRONG = { access_key: "nobody", secret_key: "not-a-secret" };
const asProperties = ({ access_key, secret_key, session_token }) => ({
  "s3.access-key-id": access_key,
  "s3.secret-access-key": secret_key,
  "s3.session-token": session_token,
});

/** A table on MinIO whose sink has no keys. The catalog adds what `offer` returns to each answer that asks for keys. */
async function vendingLake(offer, handle = (_call) => undefined) {
  const { prefix, options } = await s3Place();
  const signatures = [];
  const endpoint = await s3Proxy(({ headers }) => void signatures.push(headers.authorization ?? ""));
  const defaults = { "s3.endpoint": endpoint, "s3.path-style-access": "true", "client.region": "us-east-1" };
  const front = await catalogFront({ defaults }, async (call, pass) => {
    const answer = (await handle(call)) ?? (await pass());
    if (answer.status !== 200 || call.headers[DELEGATION] !== "vended-credentials") return answer;
    return { body: `${answer.body.slice(0, -1)},${JSON.stringify(await offer()).slice(1)}` };
  });
  const location = `s3://${BUCKET}/${prefix}`;
  async function temporary(folder = prefix) {
    const deletes = { Effect: "Allow", Action: ["s3:DeleteObject"], Resource: [`arn:aws:s3:::${BUCKET}/${folder}/*`] };
    const owner = await minioAdmin.addUser([...leastPolicy(BUCKET, folder), deletes]);
    return { ...(await minioAdmin.temporaryKeys(owner)), revoke: () => minioAdmin.removeUser(owner) };
  }
  const sink = { ...restLake(), path: undefined, location, catalog: front.url };
  return { sink, front, endpoint, prefix, location, signatures, temporary, root: options };
}

describe.skipIf(NO_PYTHON || NO_REST_CATALOG || NO_S3)("keys that a catalog gives", () => {
  beforeEach(() => {
    for (const name of ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"]) vi.stubEnv(name, `${tempDir()}/none`);
    for (const name of ["ACCESS_KEY_ID", "PROFILE", "WEB_IDENTITY_TOKEN_FILE", "ENDPOINT_URL", "ENDPOINT_URL_S3"])
      vi.stubEnv(`AWS_${name}`, "");
  });
  const setVariables = ({ access_key, secret_key }) => {
    vi.stubEnv("AWS_ACCESS_KEY_ID", access_key);
    vi.stubEnv("AWS_SECRET_ACCESS_KEY", secret_key);
  };

  test("in config are used, with its endpoint and region, and before the machine's", async () => {
    const lake = await vendingLake(() => ({ config: asProperties(keys) }));
    const keys = await lake.temporary();
    setVariables(WRONG);
    await fileLoader(lake.sink).loadIds(1, 2);

    expect(await idsIn(lake.sink)).toEqual([1, 2]);
    expect(lake.signatures.filter((one) => !one.includes(`=${keys.access_key}/`))).toEqual([]);
  });

  test("in storage-credentials come first, each for its longest prefix", async () => {
    const lake = await vendingLake(() => ({ config: asProperties(WRONG), "storage-credentials": credentials }));
    const credentials = [
      { prefix: "s3", config: asProperties(WRONG) },
      { prefix: `${lake.location}/data`, config: asProperties(await lake.temporary(`${lake.prefix}/data`)) },
      {
        prefix: lake.location.replace("s3", "s3a"),
        config: asProperties(await lake.temporary(`${lake.prefix}/metadata`)),
      },
      { prefix: "gs://other", config: { "gcs.oauth2.token": "unused" } },
    ];
    const { loadIds } = fileLoader({ ...lake.sink, strategy: "merge_upsert", key: "id" });
    await loadIds(1, 2);
    await loadIds(2, 3);
    expect(await idsIn(lake.sink)).toEqual([1, 2, 3]);
  });

  test("are asked for again when the store refuses them", async () => {
    const lake = await vendingLake(() => ({ config: asProperties(isRefused() ? second : first) }));
    const [first, second] = [await lake.temporary(), await lake.temporary()];
    const isRefused = () => lake.signatures.length > 0;
    await first.revoke();
    const { loadIds, logs } = fileLoader(lake.sink);
    await loadIds(1);

    expect(lake.signatures[0]).toContain(first.access_key);
    expect(logs.filter(({ level }) => level === "warn")).toEqual([]);
    expect(await idsIn(lake.sink)).toEqual([1]);
  });

  test("are replaced before they sign a request past their expiry", async () => {
    const lake = await vendingLake();
    const [first, second] = [await lake.temporary(), await lake.temporary()];
    const [own, expiry] = [
      { endpoint: lake.endpoint, region: "us-east-1", timeout: 60_000 },
      "s3.session-token-expires-at-ms",
    ];
    const offer = async (keys) =>
      access.take({}, { config: { ...asProperties(keys), [expiry]: Date.now() + 3_600_000 } });
    let now = 0;
    const access = new VendedAccess(own, () => offer(second), new Secrets(), { now: () => now });
    const warehouse = new Warehouse(own, access);
    onTestFinished(() => warehouse.close());
    await offer(first);
    for (now of [0, 3_600_000]) await warehouse.put(`${lake.location}/file`, Buffer.from("x"));

    expect(lake.signatures.map((one) => /=(\w+)\//.exec(one)[1])).toEqual([first.access_key, second.access_key]);
  });

  test("stop the run if they never work, and are never printed", async () => {
    const keys = { ...WRONG, session_token: "vended-session-token" };
    let echoes = false;
    const echo = ({ method }) => (echoes && method === "POST" ? refusal(400, JSON.stringify(keys)) : undefined);
    const lake = await vendingLake(() => ({ config: asProperties(keys) }), echo);
    await expect(fileLoader(lake.sink).loadIds(1)).rejects.toThrow("refuses the keys that the catalog gave");

    echoes = true;
    const widening = fileLoader({ ...lake.sink, add_columns: true }).load({ id: "long", more: "int" }, []);
    await expect(widening).rejects.toThrow('"secret_key":"[redacted]","session_token":"[redacted]"');
  });

  test("are not asked for where the sink has keys, though the catalog's endpoint is used", async () => {
    const lake = await vendingLake(() => ({ config: asProperties(WRONG) }));
    const { access_key, secret_key } = lake.root;
    await fileLoader({ ...lake.sink, access_key, secret_key }).loadIds(1);

    expect(lake.front.calls.filter(({ headers }) => headers[DELEGATION])).toEqual([]);
    expect(await idsIn(lake.sink)).toEqual([1]);
  });

  test.each([400, 403])("are done without where the catalog answers the request with a %i", async (status) => {
    const refuse = ({ headers }) => (headers[DELEGATION] ? refusal(status, "no delegation") : undefined);
    const lake = await vendingLake(undefined, refuse);
    setVariables(lake.root);
    await fileLoader(lake.sink).loadIds(1);
    expect(await idsIn(lake.sink)).toEqual([1]);
  });

  test("are missed by name where the catalog only offers to sign", async () => {
    const lake = await vendingLake(() => ({ config: { "s3.remote-signing-enabled": "true" } }));
    await expect(fileLoader(lake.sink).loadIds(1)).rejects.toThrow("rowcall does not use the remote signing");
  });

  test("are tried by check --connect once the table is there", async () => {
    const lake = await vendingLake(() => ({ config: asProperties(keys) }));
    const keys = await lake.temporary();
    const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
    const files = { "row.avsc": JSON.stringify(record({ id: "long" })), "rows.jsonl": "" };
    const { cli } = project({ source, sinks: [lake.sink] }, files);
    expect(await cli("check", "--connect")).toMatchObject({ code: 0 });

    await fileLoader(lake.sink).loadIds(1);
    await keys.revoke();
    expect(await cli("check", "--connect")).toMatchObject({ code: 1, stderr: expect.stringContaining("catalog gave") });
  });
});

describe("what a catalog offers", () => {
  const FILE = "s3://bucket/table/file";

  test("is renewed halfway to its expiry, and serves until then while the catalog is down", async () => {
    let [now, issued, isDown] = [0, 0, false];
    const reload = async () => {
      if (isDown) throw new OutageError("down");
      const keys = asProperties({ access_key: `key${++issued}`, secret_key: "secret" });
      access.take({}, { config: { ...keys, "s3.session-token-expires-at-ms": Date.now() + 3_600_000 } });
    };
    const access = new VendedAccess({}, reload, new Secrets(), { now: () => now });
    await reload();
    const { source } = access.storeOf(FILE).options.login;
    const keyAt = async (minutes) => {
      now = minutes * 60_000;
      await source.ready();
      await new Promise(setImmediate);
      return source.keys().access_key;
    };

    expect([await keyAt(29), await keyAt(31), await keyAt(32)]).toEqual(["key1", "key2", "key2"]);
    isDown = true;
    expect(await keyAt(85)).toBe("key2");
    await expect(keyAt(90)).rejects.toThrow(OutageError);
    isDown = false;
    expect(await keyAt(91)).toBe("key3");
  });

  test("fills in only the store's settings that the sink leaves out", () => {
    const optionsOf = (own, config) => {
      const access = new VendedAccess(own, undefined, new Secrets(), { now: () => 0 });
      access.take({ "s3.endpoint": "http://general.localhost", "client.region": "general" }, { config });
      const { endpoint, region, virtual_host, login } = access.storeOf(FILE).options;
      return [endpoint, region, virtual_host, login?.source.keys().access_key];
    };
    const offered = { "s3.region": "theirs", "s3.path-style-access": "false", ...asProperties(WRONG) };
    const own = { endpoint: "http://own.localhost", region: "own", virtual_host: false, profile: "mine" };

    expect(optionsOf({}, {})).toEqual(["http://general.localhost", "general", false, undefined]);
    expect(optionsOf({}, offered)).toEqual(["http://general.localhost", "theirs", true, "nobody"]);
    expect(optionsOf({}, { ...offered, "s3.endpoint": "http://127.0.0.1:9" })[2]).toBe(false);
    expect(optionsOf(own, offered)).toEqual(["http://own.localhost", "own", false, undefined]);
    expect(() => optionsOf({}, { "s3.endpoint": "store/path" })).toThrow('Set "endpoint" in the sink');
  });
});
