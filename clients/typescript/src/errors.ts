const FLAWS = {
  MALFORMED: "The license cannot be read",
  BAD_SIGNATURE: "The license was altered, or signed with a key that is not pinned",
  WRONG_KIND: "The signed document is of another kind",
  WRONG_BRAND: "The license is for another brand",
  WRONG_PRODUCT: "The license is for another product",
  WRONG_DEVICE: "The license is for another device",
  WRONG_KEY: "The license is for another key",
  INACTIVE: "The license was not active when it was downloaded",
  EXPIRED: "The license's offline period has ended",
  CLOCK_SET_BACK:
    "The clock was set back, so the offline period has ended (go online, or write a new request file)",
  WRONG_REQUEST: "The answer file is not for this device's current request",
  NO_REQUEST: "This device has written no request file, so it has no seat to return",
};

/** What is wrong with a token or a file. */
export type Flaw = keyof typeof FLAWS;

/** Why the product is not licensed. `code` is stable, for programs. */
export class LicenseError extends Error {
  override name = "LicenseError";

  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** The server refused the request. */
export class Refused extends LicenseError {
  override name = "Refused";
}

/** The license server gave no usable answer, and no token is cached. */
export class Unreachable extends LicenseError {
  override name = "Unreachable";

  constructor(override readonly cause: string) {
    super("UNREACHABLE", `The license server is out of reach: ${cause}`);
  }
}

/** The cached token or the file is not valid. `offline` says why the cache was used. */
export class Invalid extends LicenseError {
  override name = "Invalid";
  declare readonly code: Flaw;

  constructor(
    code: Flaw,
    readonly offline: string | null = null,
  ) {
    super(code, FLAWS[code] + (offline ? `, and the license server is out of reach: ${offline}` : ""));
  }
}

/** The settings or this machine are at fault. */
export class SetupError extends LicenseError {
  override name = "SetupError";

  constructor(message: string) {
    super("SETUP", message);
  }
}

export function demand(holds: boolean, flaw: Flaw): asserts holds {
  if (!holds) throw new Invalid(flaw);
}

export function isRefusal(error: unknown, ...codes: string[]): boolean {
  return error instanceof Refused && codes.includes(error.code);
}

/** Includes the cause, since Node's `fetch` says only "fetch failed" itself. */
export function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const cause = error.cause instanceof Error && error.cause.message;
  return cause ? `${error.message}: ${cause}` : error.message;
}
