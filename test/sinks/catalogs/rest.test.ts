import { createHash, createHmac } from "node:crypto";
import { describe, expect, test, vi } from "vitest";
import { fileLoader } from "../../support/catalogs/loader.js";
import {
  catalogFront,
  loadTable,
  metadataFile,
  NO_REST_CATALOG,
  refusal,
  restLake,
} from "../../support/catalogs/real-catalog.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../../support/lake.js";
import { CLIENT, startOidc } from "../../support/oidc.js";
import { NO_PYTHON } from "../../support/peer.js";
import { tempDir, uniqueName } from "../../support/project.js";

const judge = useJudge();
const idsIn = async (sink) => byId(await judge("read", await metadataFile(sink))).map(({ id }) => id);
const nestedLake = () => ({ ...restLake(), table: `lake.${uniqueName()}.eu.rows` });
const isCommit = ({ body }) => body.includes("add-snapshot");
const KEYS = { access_key: "AKIDCATALOG", secret_key: "secret-of-the-catalog" };

/** Checks a request's Signature Version 4 as AWS's services other than S3 do. It shares no code with the signer. */
function isSigned({ method, url, headers, body }, scope, { access_key, secret_key } = KEYS) {
  const parts = /Credential=(\w+)\/(\S+), SignedHeaders=(\S+), Signature=(\w+)/.exec(headers.authorization ?? "");
  if (parts?.[1] !== access_key || !parts[2].endsWith(`/${scope}/aws4_request`)) return false;
  const sha = (text) => createHash("sha256").update(text).digest("hex");
  const [path, query = ""] = url.split("?");
  const signed = parts[3].split(";").map((name) => `${name}:${headers[name]}\n`);
  const request = [
    method,
    path.split("/").map(encodeURIComponent).join("/"),
    query,
    signed.join(""),
    parts[3],
    sha(body),
  ];
  const text = ["AWS4-HMAC-SHA256", headers["x-amz-date"], parts[2], sha(request.join("\n"))].join("\n");
  const hmac = (key, part) => createHmac("sha256", key).update(part).digest();
  const signature = [...parts[2].split("/"), text].reduce(hmac, `AWS4${secret_key}`);
  return signature.toString("hex") === parts[4] && headers["x-amz-content-sha256"] === sha(body);
}

describe.skipIf(NO_PYTHON || NO_REST_CATALOG)("a REST catalog's settings", () => {
  test.each([
    [{}, "%1F"],
    [{ overrides: { "namespace-separator": "%2E" } }, "%2E"],
    [{ defaults: { "namespace-separator": "|" } }, "%7C"],
    [{ defaults: { "namespace-separator": "%2E" }, overrides: { "namespace-separator": "::" } }, "%3A%3A"],
  ])("%j join a namespace's levels with %s", async (config, separator) => {
    const sink = nestedLake();
    const front = await catalogFront(config, ({ url }, pass) =>
      /namespaces\/./.test(url) && !url.includes(`${separator}eu`)
        ? refusal(400, "bad separator")
        : pass(url.replace(separator, "%1F")),
    );
    await fileLoader({ ...sink, catalog: front.url }).loadIds(1);
    expect(await idsIn(sink)).toEqual([1]);
  });

  test("give a prefix, a path, headers and a new table's properties", async () => {
    const sink = restLake();
    const defaults = {
      prefix: "unused",
      "header.X-Realm": "blue",
      "header.Authorization": "no",
      "table-default.a": "1",
    };
    const config = { defaults, overrides: { prefix: "catalogs/a%3Ab", "table-override.b": 2 } };
    const front = await catalogFront(config, ({ url, headers }, pass) => {
      if (url === "/v1/config?warehouse=s3%3A%2F%2Flake") return undefined;
      const isRight =
        url.startsWith("/api/v1/catalogs/a%3Ab/") && headers["x-realm"] === "blue" && !headers.authorization;
      return isRight ? pass(url.replace(/.*%3Ab/, "/v1")) : refusal(400, `not served: ${url}`);
    });
    config.overrides.uri = `${front.url}/api/`;
    await fileLoader({ ...sink, catalog: { url: front.url, warehouse: "s3://lake" } }).loadIds(1);

    expect((await loadTable(sink)).metadata.properties).toMatchObject({ a: "1", b: "2" });
    expect(await idsIn(sink)).toEqual([1]);
  });

  test("do not move the login to another origin", async () => {
    const other = await catalogFront();
    const front = await catalogFront({ overrides: { uri: other.url } });
    const { loadIds, logs } = fileLoader({ ...restLake(), catalog: front.url });

    expect(await loadIds(1)).toMatchObject({ ok: 1 });
    expect(other.calls).toEqual([]);
    expect(logs.find(({ level }) => level === "warn").message).toContain(`gives its address as ${other.url}`);
  });
});

describe.skipIf(NO_PYTHON || NO_REST_CATALOG)("a REST catalog's auth", () => {
  const ASKS = { "rest.sigv4-enabled": "true", "rest.signing-name": "glue", "rest.signing-region": "eu-west-1" };
  const withoutAwsFiles = () => {
    for (const name of ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"]) vi.stubEnv(name, `${tempDir()}/none`);
    for (const name of ["AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE"]) vi.stubEnv(name, "");
  };

  test("signs every request for AWS, and follows its keys' files", async () => {
    const [sink, next] = [nestedLake(), { access_key: "AKIDNEXT", secret_key: "the-next-secret" }];
    let keys = KEYS;
    const front = await catalogFront({ defaults: ASKS }, (call) => {
      if (isCommit(call) && keys !== next) {
        keys = next;
        for (const [name, value] of Object.entries(next)) write(name, value);
      }
      return isSigned(call, "us-east-2/s3tables", keys) ? undefined : refusal(403, "bad signature");
    });
    const fromFiles = Object.fromEntries(Object.keys(KEYS).map((name) => [name, `\${file:${name}}`]));
    const auth = { type: "aws_sigv4", service: "s3tables", region: "us-east-2", ...fromFiles };
    const catalog = { url: front.url, warehouse: "arn:aws:s3tables:us-east-2:1:bucket/a b", auth };
    const { loadIds, write } = fileLoader({ ...sink, catalog }, KEYS);
    await loadIds(1);

    expect(keys).toBe(next);
    expect(await idsIn(sink)).toEqual([1]);
  });

  test.each([
    ["the sink's keys", { ...ASKS }, KEYS, undefined],
    ["the AWS variables", { ...ASKS, "rest.sigv4-enabled": null, "rest.auth.type": "sigv4" }, {}, undefined],
    ["a token beside the signature", ASKS, KEYS, { type: "bearer", token: "the-token" }],
  ])("signs where the catalog asks for it, with %s", async (_, overrides, own, auth) => {
    withoutAwsFiles();
    if (!own.access_key) {
      vi.stubEnv("AWS_ACCESS_KEY_ID", KEYS.access_key);
      vi.stubEnv("AWS_SECRET_ACCESS_KEY", KEYS.secret_key);
    }
    const sink = { ...nestedLake(), path: undefined, location: tempDir(), ...own };
    const front = await catalogFront({ overrides }, (call) => {
      const hasToken = call.headers["original-authorization"] === (auth && "Bearer the-token");
      return call.id === "config" || (hasToken && isSigned(call, "eu-west-1/glue"))
        ? undefined
        : refusal(403, "unsigned");
    });
    await fileLoader({ ...sink, catalog: { url: front.url, auth } }).loadIds(1);
    expect(await idsIn(sink)).toEqual([1]);
  });

  test("says so where the catalog asks for signatures and there are no keys", async () => {
    withoutAwsFiles();
    const front = await catalogFront({ overrides: ASKS });
    await expect(fileLoader({ ...restLake(), catalog: front.url }).loadIds(1)).rejects.toThrow(
      /the catalog asks for requests that are signed with AWS keys: .*No access key was given/,
    );
  });

  test.skipIf(NO_CATALOG)("is accepted by SeaweedFS as a signature", async () => {
    const { sink, where } = await LAKES["a REST catalog"]();
    const load = (secret_key) => {
      const auth = {
        type: "aws_sigv4",
        service: "s3tables",
        region: "us-east-1",
        access_key: sink.access_key,
        secret_key,
      };
      return fileLoader({ ...sink, catalog: { ...sink.catalog, auth } }).loadIds(1);
    };
    await expect(load("a-wrong-secret")).rejects.toThrow(/HTTP 40[13]/);
    await load(sink.secret_key);
    expect(await judge("read", where)).toEqual([{ id: 1 }]);
  });

  test("waits for a revoked token's file to change, and hides both tokens", async () => {
    const sink = restLake();
    let [valid, refusals] = ["first-token", 0];
    const front = await catalogFront({}, (call) => {
      if (isCommit(call)) valid = "second-token";
      if (call.headers.authorization === `Bearer ${valid}`) return undefined;
      if (refusals++ === 0) setImmediate(() => write("token", valid));
      return refusal(401, "revoked");
    });
    const auth = { type: "bearer", token: `\${file:token}` };
    const { loadIds, write, logs } = fileLoader({ ...sink, catalog: { url: front.url, auth } }, { token: valid });
    await loadIds(1, 2);

    expect(refusals).toBeGreaterThan(0);
    expect(await idsIn(sink)).toEqual([1, 2]);
    expect(JSON.stringify(logs)).not.toContain("-token");
  });

  test.each([401, 419])("gets a new OAuth2 token after a %i", async (status) => {
    const [sink, oidc] = [restLake(), await startOidc()];
    let revoked = null;
    const front = await catalogFront({}, (call) => {
      if (isCommit(call)) revoked ??= call.headers.authorization;
      return revoked === call.headers.authorization ? refusal(status, "expired") : undefined;
    });
    const auth = { type: "oauth2", token_url: oidc.token_url, ...CLIENT };
    await fileLoader({ ...sink, catalog: { url: front.url, auth } }).loadIds(1);

    expect(oidc.issued).toHaveLength(2);
    expect(await idsIn(sink)).toEqual([1]);
  });
});

describe.skipIf(NO_PYTHON || NO_REST_CATALOG)("a load through a REST catalog", () => {
  /** DuckDB's rule for an attached table: the last entry of the log, or with no log the newest snapshot of any branch. */
  function rowsForDuckDb({ snapshots, "snapshot-log": log }) {
    const newest = log.at(-1) ?? snapshots.toSorted((a, b) => a["timestamp-ms"] - b["timestamp-ms"]).at(-1);
    const read = snapshots.find((snapshot) => `${snapshot["snapshot-id"]}` === `${newest["snapshot-id"]}`);
    return Number(read?.summary["total-records"] ?? 0);
  }

  test.each([undefined, 1])(
    "shows no staged row to a reader that goes by time, with keep_snapshots %s",
    async (keep) => {
      const [sink, staged] = [restLake(), []];
      const front = await catalogFront({}, async (call, pass) => {
        const answer = await pass();
        const { metadata } = isCommit(call) ? await loadTable(sink) : {};
        if (Object.keys(metadata?.refs ?? {}).some((ref) => ref !== "main")) staged.push(rowsForDuckDb(metadata));
        return answer;
      });
      const { loadIds } = fileLoader({ ...sink, catalog: front.url, keep_snapshots: keep });
      for (const ids of [[1, 2], [3], [4]]) await loadIds(...ids);

      expect(staged).toEqual([0, 2, 3]);
      expect(await idsIn(sink)).toEqual([1, 2, 3, 4]);
    },
  );
});
