import { readFileSync } from "node:fs";
import { PrivateCa, readKeyPair } from "../../scripts/services/databases/private-ca.js";
import { isInstalled } from "../../scripts/services/server.js";

export const NO_OPENSSL = !isInstalled("openssl");

/** Writes a private CA (ca.pem), and server.pem, server.key, client.pem and client.key signed by it. */
export function makeCertificates(dir) {
  const ca = new PrivateCa(dir);
  const issue = (name) => readKeyPair(ca.issue(name, "IP:127.0.0.1,DNS:localhost"));
  return { ca: readFileSync(ca.path, "utf8"), server: issue("server"), client: issue("client") };
}
