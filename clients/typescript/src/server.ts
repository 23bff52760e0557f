// Sends requests, and distinguishes the server's refusals from network and proxy failures.

import { DOCUMENT_BYTES_MAX, type Document, isInteger, isObject, parse } from "./document.js";
import { describe, isRefusal, Refused, SetupError, Unreachable } from "./errors.js";
import type { Settings } from "./settings.js";

const TIMEOUT_MS = 10_000;
/** Timers fire at once when given more. */
const TIMEOUT_MS_MAX = 2 ** 31 - 1;

/** Refusals about the license or the seat. Only these delete a token, since gateways send error codes too. */
const VERDICTS = [
  "ERASED",
  "LICENSE_CANCELLED",
  "LICENSE_EXPIRED",
  "LICENSE_NOT_FOUND",
  "LICENSE_SUSPENDED",
  "MEMBER_REQUIRED",
  "NOT_ACTIVATED",
  "SEAT_LIMIT_REACHED",
  "VERSION_NOT_ALLOWED",
];

export function isVerdict(error: unknown): boolean {
  return isRefusal(error, ...VERDICTS);
}

export class Server {
  readonly #api: string;
  readonly #headers: Record<string, string> = { "content-type": "application/json" };
  readonly #timeoutMs: number;
  readonly #fetch: Settings["fetch"];

  constructor({ url, apiKey, timeoutMs = TIMEOUT_MS, fetch }: Settings) {
    if (!isWebAddress(url)) throw new SetupError("url must be an http:// or https:// address");
    if (!isInteger(timeoutMs) || timeoutMs < 1 || timeoutMs > TIMEOUT_MS_MAX) {
      throw new SetupError(`timeoutMs must be a whole number from 1 to ${TIMEOUT_MS_MAX}`);
    }
    if (apiKey !== undefined) this.#headers["x-api-key"] = header("apiKey", apiKey);
    this.#api = `${url.replace(/\/+$/, "")}/api/v1`;
    this.#timeoutMs = timeoutMs;
    this.#fetch = fetch;
  }

  async post(path: string, body: Document, authorization?: string): Promise<Document> {
    const [status, answer] = await this.#exchange(path, {
      method: "POST",
      headers: { ...this.#headers, ...(authorization && { authorization }) },
      body: JSON.stringify(body),
      credentials: "omit",
      redirect: "error",
      signal: AbortSignal.timeout(this.#timeoutMs),
    });
    if ((status === 200 || status === 201) && Object.keys(answer).length > 0) return answer;
    const refusal = status >= 400 && status < 429 ? readRefusal(answer) : null;
    throw refusal ?? new Unreachable(`HTTP ${status} with no decision`);
  }

  async #exchange(path: string, request: RequestInit): Promise<[number, Document]> {
    // A browser's `fetch` refuses to be called as another object's method.
    const send = this.#fetch ?? fetch;
    try {
      const response = await send(this.#api + path, request);
      return [response.status, parse(await boundedText(response))];
    } catch (error) {
      throw new Unreachable(describe(error));
    }
  }
}

export function header(setting: string, text: string): string {
  if (!/^[ -~]*$/.test(text.trim())) throw new SetupError(`${setting} must be printable ASCII`);
  return text.trim();
}

/** Product routes nest the code inside `error`, while member routes put it next to `error`. */
export function readRefusal(answer: Document): Refused | null {
  const { code, message } = isObject(answer.error)
    ? answer.error
    : { code: answer.code, message: answer.error };
  return typeof code === "string" && typeof message === "string" ? new Refused(code, message) : null;
}

function isWebAddress(url: string): boolean {
  try {
    return ["http:", "https:"].includes(new URL(url).protocol);
  } catch {
    return false;
  }
}

async function boundedText(response: Response): Promise<string> {
  let bytes = 0;
  const limit = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, output): void {
      bytes += chunk.length;
      if (bytes > DOCUMENT_BYTES_MAX) throw new Error("the answer is too long");
      output.enqueue(chunk);
    },
  });
  return new Response(response.body?.pipeThrough(limit)).text();
}
