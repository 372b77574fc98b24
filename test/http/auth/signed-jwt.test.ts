import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { jwtVerify } from "jose";
import { describe, expect, test } from "vitest";
import { startApi } from "../../support/api.js";
import { runRows } from "../../support/in-process.js";
import { CLIENT, startOidc, startTokenServer } from "../../support/oidc.js";
import { idsCsv, project, tempDir } from "../../support/project.js";

const RSA = generateKeyPairSync("rsa", { modulusLength: 2048 });
const EC = generateKeyPairSync("ec", { namedCurve: "P-256" });
const pem = ({ privateKey }, options = {}) => privateKey.export({ type: "pkcs8", format: "pem", ...options });
const LOCKED = pem(EC, { cipher: "aes-128-cbc", passphrase: "open sesame" });
const to = (api, auth) => ({ request: { url: `${api.url}/{id}`, auth } });

test.each([
  ["RS256", RSA, { private_key: pem(RSA, { type: "pkcs1" }).replaceAll("\n", "\\n") }],
  ["PS256", RSA, { private_key: pem(RSA), algorithm: "PS256" }],
  ["ES256", EC, { private_key: LOCKED, passphrase: "open sesame" }],
])(
  "oidc-provider takes private_key_jwt with %s, and a new JWT for each token",
  async (algorithm, { publicKey }, key) => {
    const oidc = await startOidc({
      client: {
        token_endpoint_auth_method: "private_key_jwt",
        token_endpoint_auth_signing_alg: algorithm,
        jwks: { keys: [{ ...publicKey.export({ format: "jwk" }), kid: "k1" }] },
      },
      handler: ({ nth }) => (nth === 1 ? { status: 401 } : undefined),
    });
    const { token_url } = oidc;
    const auth = {
      type: "oauth2",
      token_url,
      client_id: CLIENT.client_id,
      client_auth: "private_key_jwt",
      key_id: "k1",
      ...key,
    };

    expect(await runRows(1, to(oidc.api, auth))).toMatchObject([{ ok: true }]);
    expect(oidc.forms).toMatchObject(Array(2).fill({ grant_type: "client_credentials" }));
  },
);

describe("the JWT bearer grant, checked by jose", () => {
  async function startProvider() {
    const grants = [];
    const api = await startApi(async ({ id, body, headers }) => {
      if (id !== "token") return { status: headers.authorization === "Bearer granted" ? 200 : 401 };
      const { assertion, ...form } = Object.fromEntries(new URLSearchParams(body));
      const verified = await jwtVerify(assertion, RSA.publicKey, { maxTokenAge: "1h" }).catch(() => undefined);
      if (!verified) return { status: 400, body: { error: "invalid_grant", error_description: `bad: ${assertion}` } };
      const { iat, exp, jti, ...claims } = verified.payload;
      grants.push({ form, header: verified.protectedHeader, claims, seconds: exp - iat });
      return { body: { access_token: "granted" } };
    });
    const account = { type: "service_account", client_email: "sa@example.com", client_id: "1", private_key_id: "k1" };
    const keyFile = (key) => JSON.stringify({ ...account, private_key: pem(key), token_uri: `${api.url}/token` });
    return { api, grants, keyFile };
  }
  const form = { grant_type: "urn:ietf:params:oauth:grant-type:jwt-bearer" };

  test.each([undefined, "ada@example.com"])("works from Google's key file, for the subject %s", async (subject) => {
    const { api, grants, keyFile } = await startProvider();
    const auth = { type: "oauth2", private_key_file: "key.json", scope: ["a", "b"], subject };

    expect(await runRows(1, to(api, auth), { files: { "key.json": keyFile(RSA) } })).toMatchObject([{ ok: true }]);
    const claims = { iss: "sa@example.com", aud: `${api.url}/token`, scope: "a b", sub: subject };
    expect(grants).toEqual([{ form, header: { alg: "RS256", typ: "JWT", kid: "k1" }, claims, seconds: 180 }]);
  });

  test("takes a new key from its file when the provider refuses the old one", async () => {
    const path = join(tempDir({ "key.pem": pem(EC) }), "key.pem");
    const api = await startApi(async ({ id, body }) => {
      if (id !== "token") return {};
      writeFileSync(path, pem(RSA));
      return jwtVerify(new URLSearchParams(body).get("assertion"), RSA.publicKey).then(
        () => ({ body: { access_token: "granted" } }),
        () => ({ status: 400, body: { error: "invalid_grant" } }),
      );
    });
    const auth = { type: "oauth2", token_url: `${api.url}/token`, client_id: "app", private_key_file: path };

    expect(await runRows(1, to(api, auth))).toMatchObject([{ ok: true }]);
    expect(api.counts.get("token")).toBe(2);
  });

  test("works in Salesforce's form, through a token server", async () => {
    const { api, grants } = await startProvider();
    const client = { client_id: "app", subject: "ada", audience: "urn:login", claims: { tenant: 7 } };
    const { auth } = await startTokenServer({
      type: "oauth2",
      token_url: `${api.url}/token`,
      private_key: pem(RSA),
      ...client,
    });

    expect(await runRows(1, to(api, auth))).toMatchObject([{ ok: true }]);
    expect(grants.map((grant) => [grant.form, grant.claims])).toEqual([
      [form, { iss: "app", sub: "ada", aud: "urn:login", tenant: 7 }],
    ]);
  });

  test("shows neither the key nor a refused JWT, and check finds a bad key", async () => {
    const { api, keyFile } = await startProvider();
    const withKey = (private_key) => project(to(api, { type: "oauth2", private_key }), { "rows.csv": idsCsv(1) });
    const pipeline = withKey(keyFile(EC));
    const outputs = await Promise.all([pipeline.cli("check"), pipeline.cli("try"), withKey(LOCKED).cli("check")]);

    expect(outputs.map(({ code }) => code)).toEqual([0, 1, 2]);
    expect(outputs[1].stderr).toContain("invalid_grant, bad: [redacted]");
    expect(JSON.stringify(outputs)).not.toMatch(/eyJ|PRIVATE KEY/);
  });
});

test.each([
  ["is encrypted", { private_key: LOCKED }],
  ["passphrase does not unlock", { private_key: LOCKED, passphrase: "wrong" }],
  ["is a public key", { private_key: RSA.publicKey.export({ type: "spki", format: "pem" }) }],
  ["is damaged", { private_key: pem(RSA).slice(0, 300) }],
  ["a path in private_key_file", { private_key: "key.pem" }],
  ["key.pem: no such file", { private_key_file: "key.pem" }],
  ["not the key file of a Google service account", { private_key: '{"type": "authorized_user"}' }],
  ["signs with ES256, and not RS256", { private_key: pem(EC), algorithm: "RS256" }],
  ["of the kind ed25519", { private_key: pem(generateKeyPairSync("ed25519")) }],
  ["has 1024 bits", { private_key: pem(generateKeyPairSync("rsa", { modulusLength: 1024 })) }],
  ["Add client_id", { private_key: pem(EC), client_id: undefined }],
  ["needs private_key or private_key_file", { client_auth: "private_key_jwt" }],
  ["has no effect without", { private_key: pem(EC), grant: "client_credentials" }],
])("a key is refused before any call: %s", async (message, key) => {
  const api = await startApi();

  await expect(runRows(1, to(api, { type: "oauth2", token_url: api.url, client_id: "app", ...key }))).rejects.toThrow(
    message,
  );
  expect(api.calls).toEqual([]);
});
