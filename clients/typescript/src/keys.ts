import { canonical } from "./canonical.js";
import { utf8 } from "./crypto.js";
import { asObject, type Document, parse, text } from "./document.js";
import { Invalid, SetupError } from "./errors.js";

const RSA = { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" };
const PEM = /-----BEGIN PUBLIC KEY-----([^-]*)-----END PUBLIC KEY-----/g;

export class PinnedKeys {
  readonly #keys: CryptoKey[];

  private constructor(keys: CryptoKey[]) {
    this.#keys = keys;
  }

  static async parse(given: string | object): Promise<PinnedKeys> {
    const problem = new SetupError("publicKeys must be license-keys.json, or RSA public keys in PEM");
    const { keys } = typeof given === "string" ? parse(given) : asObject(given);
    const pems = Array.isArray(keys) ? keys.map((key) => asObject(key).pem).join("") : String(given);
    const bodies = Array.from(pems.matchAll(PEM), ([, body = ""]) => body);
    if (bodies.length === 0 || pems.replace(PEM, "").trim() !== "") throw problem;
    try {
      const load = (body: string): Promise<CryptoKey> =>
        crypto.subtle.importKey("spki", fromBase64(body), RSA, false, ["verify"]);
      return new PinnedKeys(await Promise.all(bodies.map(async (body) => load(body))));
    } catch {
      throw problem;
    }
  }

  async verify(payload: Document, signature: unknown): Promise<void> {
    let decoded: BufferSource;
    let signed: BufferSource;
    try {
      [decoded, signed] = [fromBase64(text(signature)), utf8(canonical(payload))];
    } catch {
      throw new Invalid("MALFORMED");
    }
    for (const key of this.#keys) {
      if (await crypto.subtle.verify(RSA, key, decoded, signed)) return;
    }
    throw new Invalid("BAD_SIGNATURE");
  }
}

function fromBase64(encoded: string): Uint8Array<ArrayBuffer> {
  return Uint8Array.from(atob(encoded), (byte) => byte.charCodeAt(0));
}
