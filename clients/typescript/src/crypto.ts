// Hashes and random numbers, from WebCrypto.

export function utf8(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(text);
}

export function randomHex(bytes: number): string {
  return hex(crypto.getRandomValues(new Uint8Array(bytes)).buffer);
}

export async function sha256Hex(text: string): Promise<string> {
  return hex(await crypto.subtle.digest("SHA-256", utf8(text)));
}

/** Seats are held under this value, so its formula must never change, and must match the other clients'. */
export async function deriveHardwareId(machineId: string, brand: string, product: string): Promise<string> {
  const algorithm = { name: "HMAC", hash: "SHA-256" };
  const key = await crypto.subtle.importKey("raw", utf8(machineId), algorithm, false, ["sign"]);
  return hex(await crypto.subtle.sign("HMAC", key, utf8(`license-ledger\n${brand}\n${product}`)));
}

function hex(bytes: ArrayBuffer): string {
  return Array.from(new Uint8Array(bytes), (byte) => byte.toString(16).padStart(2, "0")).join("");
}
