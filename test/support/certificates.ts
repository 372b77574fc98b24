import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { isInstalled } from "../../scripts/services/server.js";

export const NO_OPENSSL = !isInstalled("openssl");

/** Writes a private CA (ca.pem), and server.pem, server.key, client.pem and client.key signed by it. */
export function makeCertificates(dir) {
  const openssl = (args) => execFileSync("openssl", args.split(" "), { cwd: dir, stdio: "pipe" });
  const newKey = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
  openssl(`req -x509 ${newKey} -keyout ca.key -out ca.pem -days 2 -subj /CN=test-ca`);
  writeFileSync(join(dir, "names.cnf"), "subjectAltName=IP:127.0.0.1,DNS:localhost\n");
  for (const name of ["server", "client"]) {
    openssl(`req ${newKey} -keyout ${name}.key -out ${name}.csr -subj /CN=${name}`);
    openssl(
      `x509 -req -in ${name}.csr -CA ca.pem -CAkey ca.key -CAcreateserial -days 2 -extfile names.cnf -out ${name}.pem`,
    );
  }
  const read = (file) => readFileSync(join(dir, file), "utf8");
  return {
    ca: read("ca.pem"),
    server: { cert: read("server.pem"), key: read("server.key") },
    client: { cert: read("client.pem"), key: read("client.key") },
  };
}
