// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the config's references
// biome-ignore-all lint/suspicious/noThenProperty: a config key
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { checkConfig } from "../../../src/config/load.js";
import { liveTls } from "../../../src/config/tls.js";
import { systemClock } from "../../../src/core/clock.js";
import { FatalError, OutageError } from "../../../src/core/errors.js";
import { Logins } from "../../../src/core/logins.js";
import { Secrets } from "../../../src/core/secrets.js";
import { authLayers } from "../../../src/http/auth/rotation.js";
import { unlimitedSlot } from "../../../src/http/exchange.js";
import { databaseSource } from "../../../src/sources/database/spec.js";
import { startApi } from "../../support/api.js";
import { makeCertificates, NO_OPENSSL } from "../../support/certificates.js";
import { idsTable, MARIADB, MYSQL, POSTGRESQL } from "../../support/databases.js";
import { runRows, startRows } from "../../support/in-process.js";
import { startTokenServer } from "../../support/oidc.js";
import { tempDir, uniqueName } from "../../support/project.js";
import { virtualClock } from "../../support/virtual-clock.js";
import { until } from "../../support/wait.js";

const [OLD, NEW] = ["first-secret-1", "second/secret+2"];

function secretFile(name = "api-key", content = OLD) {
  const path = join(tempDir({ [name]: `${content}\n` }), name);
  return { reference: `\${file:${path}}`, write: (text) => writeFileSync(path, text), path };
}

const everythingIn = ({ url, headers, body }) => {
  const basic = Buffer.from(headers.authorization?.replace("Basic ", "") ?? "", "base64");
  return (
    decodeURIComponent(`${url} ${Object.values(headers)} ${body}`) +
    decodeURIComponent(`${/^[ -~]*$/.test(`${basic}`) ? basic : ""}`)
  );
};

describe("a credential in a file", () => {
  const places = {
    bearer: (key) => ({ auth: { type: "bearer", token: key } }),
    basic: (key) => ({ auth: { type: "basic", username: "me", password: key } }),
    "an API key in the query": (key) => ({ auth: { type: "api_key", query: "k", value: key } }),
    "a header with a field": (key) => ({ headers: { "X-Login": `{id}:${key}` } }),
    "a layer's header": (key) => ({ middleware: [{ type: "headers", set: { "X-Key": key } }] }),
    "a URL": (key, url) => ({ url: `${url}/{id}?a=1&key=${key}` }),
    "a JSON body": (key) => ({ method: "POST", body: { id: "{id}", login: { api_key: key } } }),
    "a form": (key) => ({ method: "POST", body_format: "form", body: { id: "{id}", api_key: key } }),
  };

  test.each(Object.entries(places))("rotates in %s, with no failed row and the same hashes", async (_, place) => {
    const file = secretFile();
    let valid = OLD;
    const api = await startApi((call) => {
      if (call.id === "10") valid = NEW;
      if (call.id === "10") file.write(`${NEW}\n`);
      return everythingIn(call).includes(valid) ? { body: { echo: valid } } : { status: 403 };
    });
    const config = { request: { url: `${api.url}/{id}`, ...place(file.reference, api.url) }, concurrency: 4 };
    const identities = (results) => results.map(({ request_id, request_hash, ok }) => [request_id, request_hash, ok]);
    const rotated = await runRows(20, config);

    expect(rotated.filter(({ ok, request_hash }) => ok && request_hash)).toHaveLength(20);
    expect(JSON.stringify(rotated)).not.toMatch(/first-secret|second(\/|%2F)secret/);
    expect(identities(await runRows(20, config))).toEqual(identities(rotated));
  });

  test("is waited for while its file is stale, empty and half written, even by a single row", async () => {
    const file = secretFile();
    const steps = ["", NEW.slice(0, 9)];
    const api = await startApi(({ id, headers }) => {
      if (headers.authorization === `Bearer ${id === "0" ? OLD : NEW}`) return {};
      file.write(steps.shift() ?? NEW);
      if (steps.length === 1) setTimeout(() => file.write(steps.shift()), 50);
      return { status: 401 };
    });
    const request = { url: `${api.url}/{id}`, auth: { type: "bearer", token: file.reference } };
    expect(await runRows(2, { request, concurrency: 1 })).toMatchObject([{ ok: true }, { ok: true }]);
    expect(api.counts.get("1")).toBe(3);
  });

  test("replaces no text of a row, and leaves a prompt as it was", async () => {
    const [key, prompt, model] = [secretFile(), secretFile("prompt.txt", "Be brief."), secretFile("model", "small-1")];
    const api = await startApi(({ body }) => {
      for (const file of [key, prompt, model]) file.write(NEW);
      return { status: JSON.parse(body).api_key === NEW ? 200 : 401 };
    });
    const body = { text: "{text}", prompt: prompt.reference, model: model.reference, api_key: key.reference };
    await runRows([{ text: OLD }], { request: { url: api.url, method: "POST", body } });
    expect(JSON.parse(api.calls[1].body)).toEqual({ text: OLD, prompt: "Be brief.", model: "small-1", api_key: NEW });
  });

  const copy = { api_key: OLD, text: `:${OLD}` };
  test.each([
    [
      "an object of the row's",
      (key) => ({ body: { copy: "{copy}", api_key: key, again: { api_key: key } } }),
      { body: JSON.stringify({ copy, api_key: NEW, again: { api_key: NEW } }) },
    ],
    [
      "each row of a batch",
      (key) => ({ body: { copy: "{copy}", api_key: key }, batch: { size: 2, wrap: "all" } }),
      { body: JSON.stringify({ all: [0, 1].map(() => ({ copy, api_key: NEW })) }) },
    ],
    [
      "a form",
      (key) => ({ body_format: "form", body: { my_api_key: "{id}", api_key: ["{id}", key], login: { api_key: key } } }),
      {
        body: `${new URLSearchParams([
          ["my_api_key", OLD],
          ["api_key", OLD],
          ["api_key", NEW],
          ["login", JSON.stringify({ api_key: NEW })],
        ])}`,
      },
    ],
    ["a text body", (key) => ({ body: `{copy.text}:${key}` }), { body: `:${OLD}:${NEW}` }],
    [
      "a header",
      (key) => ({ headers: { "X-Login": `{copy.text}:${key}` } }),
      { headers: { "x-login": `:${OLD}:${NEW}` } },
    ],
    [
      "a URL",
      (key, url) => ({ url: `${url}/a/{id}/{id}/${key}?my_key={id}&key=${key}` }),
      { url: `/a/${OLD}/${OLD}/${NEW}?my_key=${OLD}&key=${NEW}` },
    ],
  ])("leaves a row's copy of the old value alone, in %s", async (_, place, expected) => {
    const file = secretFile();
    const api = await startApi((call) => {
      file.write(NEW);
      return everythingIn(call).includes(NEW) ? { body: [1, 2] } : { status: 401 };
    });
    const rows = [0, 1].map(() => ({ id: OLD, copy }));
    await runRows(rows, { request: { url: api.url, method: "POST", ...place(file.reference, api.url) } });
    expect(api.calls.at(-1)).toMatchObject(expected);
  });

  test("fails a row whose text cannot be told from the old value, and does not change it", async () => {
    const file = secretFile();
    const api = await startApi(({ body }) => {
      file.write(NEW);
      return { status: body.includes(NEW) ? 200 : 401 };
    });
    const request = { url: api.url, method: "POST", body: `{a} ${file.reference} {a}` };
    const results = await runRows([{ a: "plain" }, { a: `x ${OLD} y` }], { request, concurrency: 1 });
    expect(results).toMatchObject([{ ok: true }, { ok: false, error: expect.stringContaining("rotated") }]);
    expect(api.calls.at(-1).body).toBe(`plain ${NEW} plain`);
  });

  test.each([
    [400, []],
    [200, [{ when: "response.status == 200", then: "fail" }]],
  ])("does not repeat a call that the API has handled with %i and the rules %j", async (status, rules) => {
    const file = secretFile();
    const api = await startApi(() => {
      file.write(NEW);
      return { status, body: {} };
    });
    const auth = { type: "bearer", token: file.reference };
    const middleware = [{ type: "retry", attempts: 1 }];
    const response = rules.length > 0 ? { rules } : {};
    await runRows(1, { request: { url: api.url, method: "POST", auth, middleware, response } });
    expect(api.calls).toHaveLength(1);
  });

  test("lets other rows pass those that the API really refuses", async () => {
    const api = await startApi(({ id }) => ({ status: ["1", "2"].includes(id) ? 403 : 200 }));
    const request = { url: `${api.url}/{id}`, auth: { type: "bearer", token: secretFile().reference } };
    const { stored } = await startRows(5, { request, concurrency: 1 }, { hasEnd: false });
    await until(() => stored.length === 5);
    expect(stored.filter(({ ok }) => !ok)).toMatchObject([{ http_status: 403 }, { http_status: 403 }]);
    expect(api.calls).toHaveLength(5);
  });

  const logins = {
    oauth2: (key, url) => ({ type: "oauth2", token_url: url, client_id: "me", client_secret: key }),
    "a refresh token": (key, url) => ({ type: "oauth2", token_url: url, client_id: "me", refresh_token: key }),
    session: (key, url) => ({
      type: "session",
      login: { url, body: { user: "me", code: key } },
      token: "response.body.access_token",
    }),
    token_server: (key, url) => ({ type: "token_server", url, secret: key }),
  };

  test.each(Object.entries(logins))("rotates in the login of %s", async (_, authOf) => {
    const file = secretFile();
    let valid = OLD;
    const provider = await startApi((call) =>
      everythingIn(call).includes(valid) ? { body: { access_token: `for-${valid}` } } : { status: 401 },
    );
    const api = await startApi(({ id, headers }) => {
      if (id === "3") valid = NEW;
      if (id === "3") file.write(NEW);
      return { status: headers.authorization === `Bearer for-${valid}` ? 200 : 401 };
    });
    const request = { url: `${api.url}/{id}`, auth: authOf(file.reference, provider.url) };
    expect((await runRows(6, { request, concurrency: 1 })).filter(({ ok }) => ok)).toHaveLength(6);
  });

  test("rotates as a token server's secret", async () => {
    const file = secretFile();
    const provider = await startApi(() => ({ body: { access_token: "the-token" } }));
    const auth = { type: "oauth2", token_url: provider.url, client_id: "me", client_secret: "s3cret" };
    const { url } = await startTokenServer(auth, `${file.reference}-and-more`);
    const statusWith = async (secret) =>
      (await fetch(`${url}/token`, { method: "POST", headers: { authorization: `Bearer ${secret}-and-more` } })).status;
    expect(await statusWith(OLD)).toBe(200);
    file.write(NEW);
    expect([await statusWith(NEW), await statusWith(OLD)]).toEqual([200, 401]);
  });

  test.for([POSTGRESQL, MYSQL, MARIADB])("rotates as the password of $name", async (database, { skip }) => {
    if (!database.url) skip();
    const [file, username] = [secretFile("password"), uniqueName()];
    const { source, run } = await idsTable(database, 3);
    const is = (password) => `${database === POSTGRESQL ? "PASSWORD" : "IDENTIFIED BY"} '${password}'`;
    const user = database === MARIADB ? `${username}@'127.0.0.1'` : username;
    await run(`CREATE USER ${user} ${is(OLD)}; GRANT SELECT ON $T TO ${user}`);
    const planWith = (password) => {
      const { config, secrets } = checkConfig({ ...source, username, password }, ".", {}, databaseSource.options);
      return databaseSource.plan(config, { name: "test", baseDir: tempDir(), env: {}, secrets });
    };
    const connect = async (plan) => {
      const opened = await plan.create({
        runtime: { clock: systemClock, log() {} },
        needs: { wanted: [], required: [] },
      });
      return opened.open().finally(() => opened.close());
    };
    const plan = planWith(file.reference);
    const { description } = await connect(plan);
    await run(`ALTER USER ${user} ${is(NEW)}`);
    file.write(NEW);

    expect(await connect(plan)).toMatchObject({ description });
    await expect(connect(planWith(OLD))).rejects.toThrow(/at 127.0.0.1.*Check the source's "username" and "password"/);
  });
});

describe("Secrets.live", () => {
  const load = (tree, dir) => checkConfig(tree, dir, { USER: "me" }, z.any());

  test("follows a swapped symlink, in each place of a text, and keeps the last value of a missing file", () => {
    const dir = tempDir();
    const publish = (name, user, password) => {
      mkdirSync(join(dir, name));
      for (const [file, text] of Object.entries({ user, password })) writeFileSync(join(dir, name, file), text);
      symlinkSync(name, join(dir, "next"));
      renameSync(join(dir, "next"), join(dir, "data"));
    };
    publish("1", "a", "b");
    const { config, secrets } = load({ url: "x://${USER}$${.${file:data/user}:${file:data/password}@b" }, dir);
    const url = secrets.live(config.url);
    publish("2", "longer-name", "$&-password\n");
    url.reread();
    expect(url()).toBe("x://me${.longer-name:$&-password@b");
    expect(secrets.scrub("$&-password")).toBe("[redacted]");
    rmSync(join(dir, "data"));
    url.reread();
    expect(url()).toBe("x://me${.longer-name:$&-password@b");
  });

  test("tells a password from a user name of the same value, and warns of twins that it cannot tell apart", () => {
    const dir = tempDir({ one: "admin", two: "admin" });
    const tree = { a: { username: "admin", password: "${file:one}" }, b: { password: "${file:two}" } };
    const { config, secrets, warnings } = load(tree, dir);
    const login = secrets.liveTree(config.a);
    writeFileSync(join(dir, "one"), "new");
    login.reread();
    expect(login()).toEqual({ username: "admin", password: "new" });
    expect(warnings).toEqual([expect.stringContaining("b.password has the same value as a.password")]);
  });
});

describe.skipIf(NO_OPENSSL)("certificates", () => {
  const TLS = { ca: "ca.pem", cert: "client.pem", key: "client.key" };

  test("change only once they are whole, and the key fits", () => {
    const [dir, next] = [tempDir(), makeCertificates(tempDir())];
    const first = makeCertificates(dir);
    const tls = liveTls(TLS, dir, new Secrets());
    const before = tls();
    const after = (name, text) => {
      writeFileSync(join(dir, name), text);
      tls.reread();
      return tls();
    };
    expect(after("ca.pem", first.ca + next.ca.slice(0, 100))).toBe(before);
    expect(after("ca.pem", first.ca)).toBe(before);
    expect(after("client.pem", next.client.cert)).toBe(before);
    expect(after("client.key", next.client.key)).toEqual({ ca: first.ca, ...next.client });
  });

  test("rotate under a run, and the old connections are closed", async () => {
    const [dir, next] = [tempDir(), makeCertificates(tempDir())];
    const first = makeCertificates(dir);
    const api = await startApi(
      async ({ id, socket }) => {
        if (id === "0") return {};
        if (socket.getPeerX509Certificate().toString() !== first.client.cert)
          return until(() => api.calls[0].socket.destroyed).then(() => {});
        for (const [name, text] of Object.entries({ pem: next.client.cert, key: next.client.key }))
          writeFileSync(join(dir, `client.${name}`), text);
        return { status: 403 };
      },
      { tls: { ...first.server, ca: [first.ca, next.ca], requestCert: true, rejectUnauthorized: false } },
    );
    const tls = Object.fromEntries(Object.entries(TLS).map(([key, name]) => [key, join(dir, name)]));
    const results = await runRows(3, { request: { url: `${api.url}/{id}`, tls }, concurrency: 1 });
    expect(results.map(({ http_status }) => http_status)).toEqual([200, 200, 200]);
  });
});

describe("a refusal with no new credential", () => {
  const stale = Object.assign(() => "stale", { reread() {} });
  const { signal } = new AbortController();
  const request = { signal, slot: unlimitedSlot(signal) };
  const judge = (_, { status }) => ({ action: status === 200 ? "ok" : "renew" });

  test("of a login is an outage for two minutes, with few tries, if a login has worked", async () => {
    const clock = virtualClock();
    const logins = new Logins(stale, { isRefusal: () => true, outage: (message) => new OutageError(message) }, clock);
    let tries = 0;
    const refusedAt = async (seconds) => {
      await clock.run(seconds * 1000);
      const outcome = logins.attempt(() => Promise.reject(new FatalError(`try ${++tries}`))).catch(({ name }) => name);
      await clock.run(seconds * 1000 + 1500);
      return outcome;
    };
    expect(await refusedAt(0)).toBe("FatalError");
    await logins.attempt(async () => {});
    for (let seconds = 10; seconds <= 130; seconds += 2) expect(await refusedAt(seconds)).toBe("OutageError");
    expect(await refusedAt(132)).toBe("FatalError");
    expect(tries).toBe(6);
  });

  test("of a call waits once, and only briefly after the API has shown that it refuses single rows", async () => {
    const clock = virtualClock();
    const { renew } = authLayers(undefined, [], stale, { clock, log() {}, judge, hasEnd: false });
    const secondsFor = async (status) => {
      const start = clock.now();
      const ended = renew(request, async () => ({ status })).then(clock.now);
      await clock.run(start + 200_000);
      return ((await ended) - start) / 1000;
    };
    const waits = [];
    for (const status of [401, 200, 401, 401, 200, 401]) waits.push(await secondsFor(status));
    expect(waits).toEqual([0, 0, 120, 0, 0, 1]);
  });

  test("that the API knows lets few more rows try, and each ever more rarely", async () => {
    const clock = virtualClock();
    let [token, calls, released] = ["good", 0, 0];
    const live = Object.assign(() => token, { reread() {} });
    const { renew } = authLayers(undefined, [], live, { clock, log() {}, judge, hasEnd: false });
    await renew(request, async () => ({ status: 200 }));
    token = "unknown";
    const releaseDuring = (wait) => {
      released++;
      return wait;
    };
    const refuse = async () => {
      calls++;
      return { status: 401 };
    };
    const rows = Array.from({ length: 40 }, () => renew({ signal, slot: { releaseDuring } }, refuse));
    await clock.run(200_000);
    await Promise.all(rows);
    expect(released).toBe(32);
    expect(calls / rows.length).toBeLessThan(25);
  });
});
