// What a URL says about TLS, in the words of libpq, the mysql client and the JDBC drivers.

import type { TlsOptions } from "../../../config/tls.js";
import { suggest } from "../../../core/nearest.js";
import type { DialectName } from "./dialect-name.js";
import { folded, type Setting, type UrlSettings } from "./url-settings.js";

/** As libpq's `sslmode`. A driver is never given `allow` or `prefer`: see connector.ts. */
export type TlsMode = "disable" | "allow" | "prefer" | "require" | "verify-ca" | "verify-full";

const SPELLINGS: Record<TlsMode, string[]> = {
  disable: ["disable", "disabled", "false", "no", "off", "0"],
  allow: ["allow"],
  prefer: ["prefer", "preferred", "optional"],
  require: ["require", "required", "trust", "noverify"],
  "verify-ca": ["verifyca"],
  "verify-full": ["verifyfull", "verifyidentity", "mandatory", "true", "yes", "on", "1"],
};
const MODES = Object.keys(SPELLINGS) as TlsMode[];
const USUAL: Record<DialectName, TlsMode> = {
  postgresql: "prefer",
  mysql: "prefer",
  sqlserver: "verify-full",
  oracle: "disable",
};
const FILE_KEYS = {
  ca: ["sslrootcert", "ssl-ca", "serverSslCert"],
  cert: ["sslcert"],
  key: ["sslkey"],
  passphrase: ["sslpassword"],
};

type Files = Partial<Record<keyof TlsOptions, Setting>>;

/** A mode, and the setting that asks for it. */
interface Choice {
  mode: TlsMode;
  by?: Setting;
}

export function demandsTls(mode: TlsMode): boolean {
  return mode === "require" || mode === "verify-ca" || mode === "verify-full";
}

/** Combines the URL's settings with `given`, the source's `tls`. `isTcps` is Oracle's way to ask for TLS. */
export function readUrlTls(
  dialect: DialectName,
  settings: UrlSettings,
  isTcps: boolean,
  given: TlsOptions | undefined,
): { tlsMode: TlsMode; tls: TlsOptions | undefined } {
  const files = takeFiles(settings, given);
  const isSystemCa = files.ca?.value === "system";
  if (isSystemCa) delete files.ca;
  let { mode, by } = takeMode(settings, USUAL[dialect]);
  const replace = (other: TlsMode, why: string): void => {
    if (by && mode !== other) settings.ignore(by, why);
    [mode, by] = [other, undefined];
  };
  const dropFile = (part: keyof Files, why: string): void => {
    if (files[part]) settings.ignore(files[part], why);
    delete files[part];
  };

  if (isTcps) replace("verify-full", '"tcps:" asks for TLS with a checked certificate');
  if (isSystemCa) replace("verify-full", '"sslrootcert=system" asks for TLS with a checked certificate');
  if (given && !demandsTls(mode))
    replace("verify-full", 'the source has "tls", which asks for TLS with a checked certificate');
  if (dialect === "mysql" && files.ca && !by && mode === "prefer") mode = "verify-ca";
  if (dialect === "mysql" && (mode === "prefer" || mode === "require"))
    dropFile("ca", 'only "ssl-mode=VERIFY_CA" and "VERIFY_IDENTITY" check the certificate');
  if (dialect === "sqlserver" || dialect === "oracle") {
    if (mode === "allow" || mode === "prefer")
      replace("disable", "this database's driver cannot fall back. TLS is off");
    if (mode === "verify-ca") replace("verify-full", "this database's driver also checks the host name");
    if (dialect === "oracle" && mode === "require")
      replace("verify-full", "Oracle's driver always checks the certificate");
  }
  if (mode === "disable") for (const part of Object.keys(files) as (keyof Files)[]) dropFile(part, "TLS is off");
  if (by && mode === "verify-ca" && !files.ca && !given?.ca)
    settings.warn(
      by,
      'has no CA to go by, so any certificate from a public CA passes. Give "tls.ca", or use "verify-full"',
    );

  const inUrl = Object.entries(files).map(([part, { value }]) => [part, value]);
  const tls: TlsOptions | undefined = inUrl.length > 0 ? { ...Object.fromEntries(inUrl), ...given } : given;
  if (!tls?.cert !== !tls?.key) throw new Error('needs both "sslcert" and "sslkey", or neither');
  return { tlsMode: mode, tls };
}

function takeFiles(settings: UrlSettings, given: TlsOptions | undefined): Files {
  const files: Files = {};
  for (const part of Object.keys(FILE_KEYS) as (keyof Files)[]) {
    const setting = settings.take(...FILE_KEYS[part]);
    if (!setting) continue;
    if (given?.[part]) settings.ignore(setting, `the source's "tls.${part}" replaces it`);
    else if (/^(false)?$/i.test(setting.value)) settings.ignore(setting, "it names no file");
    else files[part] = setting;
  }
  return files;
}

/** `sslmode` decides. Without it, the older switches do. */
function takeMode(settings: UrlSettings, usual: TlsMode): Choice {
  const named = settings.take("sslmode");
  const switches = ["ssl", "useSSL", "encrypt"].flatMap((name) => settings.take(name) ?? []);
  const [required, verified] = [settings.flag("requireSSL"), settings.flag("verifyServerCertificate")];
  const trusted = settings.flag("trustServerCertificate");
  const by = named ?? switches[0];
  let choice: Choice = { mode: by ? modeOf(by) : usual, by };

  if (!named && (!by || choice.mode !== "disable")) {
    if (verified?.isOn) choice = { mode: "verify-ca", by: verified };
    else if (required?.isOn) choice = { mode: "require", by: required };
    else if (verified && demandsTls(choice.mode)) choice = { mode: "require", by: verified };
  }
  if (trusted?.isOn && choice.mode.startsWith("verify")) choice = { mode: "require", by: trusted };

  const [isDemanded, isChecked] = [demandsTls(choice.mode), choice.mode.startsWith("verify")];
  const contradicted = [
    ...switches.filter((one) => one !== by && demandsTls(spelledMode(one) ?? "disable") !== isDemanded),
    ...(required?.isOn && !isDemanded ? [required] : []),
    ...(verified && verified.isOn !== isChecked ? [verified] : []),
    ...(trusted?.isOn === false && choice.mode === "require" ? [trusted] : []),
  ];
  for (const setting of contradicted) settings.ignore(setting, `${choice.by?.label} decides`);
  return choice;
}

function spelledMode({ value }: Setting): TlsMode | undefined {
  return MODES.find((mode) => SPELLINGS[mode].includes(folded(value)));
}

/** A misspelt mode is an error, since any guess might be weaker than what was meant. */
function modeOf(setting: Setting): TlsMode {
  const mode = spelledMode(setting);
  if (mode) return mode;
  const choices = folded(setting.key) === "sslmode" ? MODES : ["true", "false"];
  throw new Error(`has a value for ${setting.label} that rowcall lacks. ${suggest(setting.value, choices)}`);
}
