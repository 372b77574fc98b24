import { liveTls } from "../../../config/tls.js";
import { derived } from "../../../core/files/live-files.js";
import type { SourcePipeline } from "../../spec.js";
import { type Address, parseAddress } from "../address.js";
import type { DatabaseOptions } from "../options.js";

/** The source's address, with a login and certificates that follow their files. */
export function planAddress(options: DatabaseOptions, { baseDir, secrets }: SourcePipeline): Address {
  const written = parseAddress(options.url, options.tls);
  if (written.tls?.passphrase) secrets.hide(written.tls.passphrase);
  const hide = secrets.rotating(undefined, false);
  const certificates = written.tls ? liveTls(written.tls, baseDir, secrets) : () => undefined;
  const login = derived([secrets.liveTree(options), certificates], (present, pem) => {
    const inUrl = parseAddress(present.url, present.tls);
    const { username = inUrl.username, password = inUrl.password } = present;
    if (password) hide(password);
    return { username, password, tls: pem };
  });
  return { ...written, ...login(), login };
}

/** For `check`: what follows the address. */
export function describeTls({ tlsMode }: Address): string {
  if (tlsMode === "disable") return "";
  if (tlsMode === "allow") return ", TLS if the server demands it";
  return tlsMode === "prefer" ? ", TLS if the server has it" : ", TLS";
}
