import { createHmac } from "node:crypto";

/**
 * Signs each attempt's time, method, path and body.
 *
 * @param {{ secret: string }} options
 * @returns {import("rowcall").Auth}
 */
export default function hmacAuth({ secret }) {
  return {
    sign(request) {
      const time = String(Date.now());
      const signature = createHmac("sha256", secret)
        .update(`${time}\n${request.method}\n${request.path}\n`)
        .update(request.body ?? "")
        .digest("hex");
      return { ...request, headers: { ...request.headers, "x-time": time, "x-signature": signature } };
    },
  };
}
