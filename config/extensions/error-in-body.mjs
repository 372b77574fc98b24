/**
 * Some APIs answer 200 with an error in the body. This makes that a 500, which is retried.
 *
 * @param {{ field: string }} options
 * @returns {import("rowcall").Middleware}
 */
export default function errorInBody({ field }) {
  return async (request, next) => {
    const response = await next(request);
    if (response.status !== 200) return response;
    try {
      return JSON.parse(response.body.toString())[field]
        ? { ...response, status: 500, statusText: "Error in the body" }
        : response;
    } catch {
      return response;
    }
  };
}
