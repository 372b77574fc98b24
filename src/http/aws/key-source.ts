import type { Live } from "../../core/files/live-files.js";

export interface AwsKeys {
  access_key: string;
  secret_key: string;
  session_token: string | undefined;
}

export interface KeySource {
  /** Names the credential in a refusal. With no keys, it is a sentence that says why there are none. */
  description: string;
  /** Undefined where requests go unsigned. */
  keys: Live<AwsKeys | undefined>;
  /** Resolves once `keys` holds keys that have not expired. Throws a CallError while their provider is down. */
  ready?(): Promise<void>;
  /** Asks the keys' provider for others than these, which a server has refused. */
  replace?(refused: AwsKeys): Promise<void>;
  /** The machine offers these keys to every program, so they may be meant for another store. */
  isUnasked?: boolean;
}
