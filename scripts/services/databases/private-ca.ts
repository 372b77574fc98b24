import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { HOST } from "../ports.js";
import { runOrThrow } from "../server.js";

const NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"];
const DAYS = ["-days", "365"];

/** A certificate and its private key, both as PEM text or both as paths. */
export interface KeyPair {
  cert: string;
  key: string;
}

/** A certificate authority that `openssl` makes in `dir`, as ca.pem and ca.key. */
export class PrivateCa {
  readonly path: string;

  constructor(private readonly dir: string) {
    this.path = join(dir, "ca.pem");
    this.openssl("req", "-x509", ...NEW_KEY, ...DAYS, "-keyout", "ca.key", "-out", "ca.pem", "-subj", "/CN=test-ca");
  }

  /** Writes NAME.pem and NAME.key, and returns their paths. `name` is also the certificate's common name. */
  issue(name: string, altNames = `IP:${HOST}`): KeyPair {
    const path = (extension: string): string => join(this.dir, `${name}.${extension}`);
    const [cert, key] = [path("pem"), path("key")];
    writeFileSync(path("cnf"), altNames ? `subjectAltName=${altNames}\n` : "basicConstraints=CA:FALSE\n");
    this.openssl("req", ...NEW_KEY, "-keyout", key, "-out", path("csr"), "-subj", `/CN=${name}`);
    const signer = ["-CA", "ca.pem", "-CAkey", "ca.key", "-CAcreateserial"];
    this.openssl("x509", "-req", "-in", path("csr"), ...signer, ...DAYS, "-extfile", path("cnf"), "-out", cert);
    return { cert, key };
  }

  private openssl(...args: string[]): void {
    runOrThrow("openssl", args, { cwd: this.dir });
  }
}

export function readKeyPair({ cert, key }: KeyPair): KeyPair {
  return { cert: readFileSync(cert, "utf8"), key: readFileSync(key, "utf8") };
}
