// Calls the server that served this page.

const TOKEN_KEY = "helios-token";
const TIMEOUT_MS = 10_000;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

export const token = () => sessionStorage.getItem(TOKEN_KEY) ?? "";
export const setToken = (text) => sessionStorage.setItem(TOKEN_KEY, text.trim());

/** Gives `{status, body}`, or `{status, problem}`. The status is 0 when the server did not answer. */
export async function get(path) {
  let status = 0;
  try {
    const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
    const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    status = response.status;
    const body = parseExactly(await response.text());
    return response.ok ? { status, body } : { status, problem: body.detail ?? `HTTP ${status}` };
  } catch (error) {
    if (error.name === "TimeoutError") return { status, problem: `no answer came within ${TIMEOUT_MS / 1000} s` };
    return { status, problem: status ? `the answer cannot be read (HTTP ${status})` : "the server does not answer" };
  }
}

/** Integers that JavaScript would round, such as int64 features, become text. */
function parseExactly(text) {
  const wouldRound = (part) => /^-?\d{16,}$/.test(part) && !Number.isSafeInteger(Number(part));
  return JSON.parse(text.replace(STRING_OR_NUMBER, (part) => (wouldRound(part) ? `"${part}"` : part)));
}
