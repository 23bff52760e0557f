import { Cache, type Store } from "./cache.js";
import { deriveHardwareId, randomHex } from "./crypto.js";
import { asObject, type Document, optionalTime, parse, text, unixSeconds } from "./document.js";
import { demand, Invalid, isRefusal, LicenseError, Refused, SetupError, Unreachable } from "./errors.js";
import { PinnedKeys } from "./keys.js";
import { type License, namesKey, type Token, trimKey, Verifier } from "./license.js";
import { Request, signedAnswer } from "./offline.js";
import { header, isVerdict, Server } from "./server.js";
import type { Settings } from "./settings.js";
import { Timeline } from "./timeline.js";
import { readUpdate, type Update } from "./update.js";

/** Licenses one product on this device. Get one from `createClient`. Every failure is a `LicenseError`. */
export class Client {
  readonly #settings: Settings;
  readonly #verifier: Verifier;
  readonly #server: Server;
  readonly #cache: Cache;
  readonly #authorization: string | undefined;

  private constructor(settings: Settings, verifier: Verifier, store: Store) {
    const { bearerToken, version } = settings;
    if (bearerToken && version === undefined) throw new SetupError("bearerToken needs version too");
    this.#settings = settings;
    this.#verifier = verifier;
    this.#server = new Server(settings);
    this.#cache = new Cache(store, verifier.hardwareId);
    this.#authorization = bearerToken ? `Bearer ${header("bearerToken", bearerToken)}` : undefined;
  }

  /** For `createClient`, which supplies what differs between Node and browsers. */
  static async open(settings: Settings, machineId: string | undefined, store: Store): Promise<Client> {
    const { brand, product, publicKeys } = settings;
    if (!globalThis.crypto?.subtle)
      throw new SetupError("WebCrypto is missing; a page needs https to have it");
    if (!machineId) throw new SetupError("This system has no machine id; set machineId");
    const hardwareId = await deriveHardwareId(machineId, brand, product);
    const verifier = new Verifier(await PinnedKeys.parse(publicKeys), brand, product, hardwareId);
    return new Client({ ...settings }, verifier, store);
  }

  /** The name under which this device holds its seat. */
  get hardwareId(): string {
    return this.#verifier.hardwareId;
  }

  /** Takes a seat, unless this device has one. Needs the server. */
  async activate(key: string): Promise<License> {
    const { components } = this.#settings;
    if (this.#authorization) {
      const request = { ...this.#request(key, "hardware_id"), components };
      return this.#fetchToken(key, "/license/validate", request, this.#authorization);
    }
    // Ask for a token first: only that checks the version, and a refused version must take no seat.
    try {
      return await this.#refresh(key);
    } catch (error) {
      if (!isRefusal(error, "NOT_ACTIVATED")) throw error;
    }
    const activation = await this.#ask(key, "/products/activations", { ...this.#request(key), components });
    await this.#noteSeat(key, activation);
    return this.#refresh(key);
  }

  /** Starts a trial whose seat this device holds, and gives its key. Store the key, then `check` it. */
  async startTrial(email?: string): Promise<string> {
    const { brand, product, components } = this.#settings;
    const answer = await this.#server.post("/products/trials", {
      brand,
      product_slug: product,
      instance_identifier: this.hardwareId,
      customer_email: email,
      components,
    });
    const key = readAnswer("trial", () => text(answer.license_key));
    await this.#noteSeat(key, answer);
    return key;
  }

  /** Gets a fresh token, or uses the cached one. It never takes a seat, so a freed seat stays free. */
  async check(key: string): Promise<License> {
    try {
      return await this.#refresh(key);
    } catch (failure) {
      if (failure instanceof Unreachable) {
        return this.#cached(key, failure.cause).catch((error: unknown) => {
          throw error instanceof Invalid ? new Invalid(error.code, failure.cause) : error;
        });
      }
      if (!(failure instanceof Refused) || isVerdict(failure)) throw failure;
      return this.#cached(key, failure.message).catch((error: unknown) => {
        throw error instanceof LicenseError ? failure : error;
      });
    }
  }

  /** Renews a floating seat, and gives the server's time by which the next heartbeat is due, if one is. */
  async heartbeat(key: string): Promise<Date | null> {
    const seat = await this.#cache.document("seat");
    if (namesKey(seat, key) && typeof seat.id === "string" && /^[0-9a-f-]+$/i.test(seat.id)) {
      try {
        const answer = await this.#server.post(`/products/activations/${seat.id}/heartbeat`, {});
        return readAnswer("heartbeat", () => {
          demand("lease_expires_at" in answer, "MALFORMED");
          return optionalTime(answer.lease_expires_at);
        });
      } catch (error) {
        if (!isRefusal(error, "NOT_ACTIVATED", "ACTIVATION_NOT_FOUND")) {
          if (isVerdict(error)) await this.#forget(key);
          throw error;
        }
        // The device may have been given another seat since.
        await this.#cache.remove("seat");
      }
    }
    // A token renews the lease too, and never outlasts it.
    return (await this.#refresh(key)).validUntil;
  }

  /**
   * Frees this device's seat, if it has one, and drops its token. Needs the server.
   *
   * `code` is the one that was mailed when a call without it was refused with `CONFIRMATION_REQUIRED`.
   */
  async deactivate(key: string, code?: string): Promise<void> {
    try {
      const answer = await this.#ask(key, "/products/deactivations", { ...this.#request(key), code });
      readAnswer("deactivation", () => text(answer.deactivated_at));
      // An answer file that has not been accepted yet is for the seat that was just freed.
      await (await Request.load(this.#cache))?.retire(this.#cache);
    } catch (error) {
      if (!isRefusal(error, "ACTIVATION_NOT_FOUND")) throw error;
    }
    await this.#forget(key);
  }

  /** Asks for the newest release on a channel, which is `stable` by default. Needs the server. */
  async checkForUpdate(key: string, channel?: string): Promise<Update> {
    const { version, platform, arch, updateFormat: format } = this.#settings;
    const request = { ...this.#request(key), version, channel, platform, arch, format };
    const answer = await this.#ask(key, "/products/updates", request);
    return readAnswer("update check", () => readUpdate(answer));
  }

  /** The text of a request file, which takes a seat when it is uploaded. */
  async offlineRequest(key: string): Promise<string> {
    const request =
      (await this.#reusableRequest()) ??
      (await Request.start(key, this.#now(), await Request.load(this.#cache)));
    await request.withKey(key).save(this.#cache);
    const { version, components } = this.#settings;
    return this.#offlineFile("offline_request", key, {
      nonce: request.nonce,
      previous_secret: request.previousSecret,
      version,
      components,
    });
  }

  /** Verifies the answer to this device's request, and caches its token for `check`. */
  async acceptOfflineAnswer(key: string, content: string): Promise<License> {
    const signed = signedAnswer(content);
    const token = await this.#verifier.token(signed, key);
    const request = await Request.open(this.#cache);
    if (!request?.isAnsweredBy(signed)) throw new Invalid("WRONG_REQUEST");
    const timeline = await request.timelineForAnswer(token, this.#now(), this.#cache);
    await timeline.requireRunning(token, this.#cache);
    await this.#cache.write("token", signed);
    return token.license;
  }

  /**
   * Drops the token, and gives the text of a return file, which frees the seat when it is uploaded. Until the next
   * request, calling it again gives the same file.
   */
  async offlineReturn(key: string): Promise<string> {
    const request = await Request.load(this.#cache);
    demand(request !== null, "NO_REQUEST");
    const token = await this.#cache.document("token");
    const named = request.isAnsweredBy(token) ? token : { license_key: request.licenseKey };
    demand(namesKey(named, key), "WRONG_KEY");
    await request.withKey(key).retire(this.#cache);
    if (namesKey(token, key)) await this.#cache.remove("token");
    return this.#offlineFile("offline_return", key, { secret: request.secret });
  }

  /** Verifies a downloaded license file, which is bound to no device and cannot be revoked. */
  verifyFile(content: string): Promise<License> {
    return this.#verifier.file(content, this.#nowMs());
  }

  #nowMs(): number {
    return (this.#settings.clock ?? Date.now)();
  }

  #now(): number {
    return unixSeconds(this.#nowMs());
  }

  #request(key: string, deviceField = "instance_identifier"): Document {
    return { license_key: key, product_slug: this.#settings.product, [deviceField]: this.hardwareId };
  }

  /**
   * Gives up a secret whose answer came too late or was ended by the clock. Only an answer to a new secret is known to
   * be fresh, and so may repair the time.
   */
  async #reusableRequest(): Promise<Request | null> {
    const request = await Request.open(this.#cache);
    if (request?.stage !== "answered") return request;
    const held = await this.#cache.document("token");
    if (!request.isAnsweredBy(held)) return null;
    try {
      await this.#cached(String(held.license_key), "");
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
      if (error.code === "CLOCK_SET_BACK") {
        await this.#cache.remove("token");
        return null;
      }
    }
    return request;
  }

  #offlineFile(kind: string, key: string, fields: Document): string {
    const file = { kind, brand: this.#settings.brand, ...this.#request(key, "hardware_id"), ...fields };
    return `${JSON.stringify(file, null, 2)}\n`;
  }

  #refresh(key: string): Promise<License> {
    return this.#fetchToken(key, "/products/tokens", this.#request(key));
  }

  /** The nonce proves that the token is fresh, so this does not check it against the local clock. */
  async #fetchToken(key: string, path: string, request: Document, authorization?: string): Promise<License> {
    const [nonce, version] = [randomHex(16), this.#settings.version];
    const answer = await this.#ask(key, path, { ...request, nonce, version }, authorization);
    const signed = asObject(answer.license_token);
    const token = await this.#verifier.token(signed, key).catch((error: unknown) => {
      throw error instanceof Invalid
        ? new Unreachable(`the answer has no good token (${error.message})`)
        : error;
    });
    if (signed.nonce !== nonce) throw new Unreachable("the answer is to another request");
    try {
      await this.#store(key, signed, token);
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      token.license.cacheError = error.message;
    }
    return token.license;
  }

  async #ask(key: string, path: string, request: Document, authorization?: string): Promise<Document> {
    try {
      return await this.#server.post(path, request, authorization);
    } catch (error) {
      if (isVerdict(error)) await this.#forget(key);
      throw error;
    }
  }

  /** Deletes the cached token only if it is this key's, so that a mistyped key does not remove it. */
  async #forget(key: string): Promise<void> {
    const token = await this.#cache.document("token");
    if (!namesKey(token, key)) return;
    await this.#cache.remove("token");
    // Otherwise the answer file would bring the token back.
    const request = await Request.load(this.#cache);
    if (request?.isAnsweredBy(token)) await request.retire(this.#cache);
  }

  async #store(key: string, signed: Document, token: Token): Promise<void> {
    // The server's time replaces the last one seen, which a wrong clock may have pushed into the future.
    await Timeline.atContact(token.issuedAt, this.#now()).save(this.#cache);
    // A machine that is online for a moment keeps the longer time of its answer file.
    const held = await this.#cache.document("token");
    if ((await Request.load(this.#cache))?.isAnsweredBy(held)) {
      const answer = await this.#verifier.token(held, key).catch(() => null);
      if (answer && answer.validUntil > token.validUntil) return;
    }
    await this.#cache.write("token", signed);
  }

  async #cached(key: string, cause: string): Promise<License> {
    const stored = await this.#cache.read("token");
    if (stored === null) throw new Unreachable(cause);
    const token = await this.#verifier.token(parse(stored), key);
    const timeline = (await Timeline.load(this.#cache)).notBefore(token.issuedAt);
    await timeline.advance(this.#now(), token).requireRunning(token, this.#cache);
    token.license.offline = cause;
    return token.license;
  }

  /** Heartbeats work without the id, and the next token reports a cache that cannot be written. */
  async #noteSeat(key: string, activation: Document): Promise<void> {
    await this.#cache.write("seat", { license_key: trimKey(key), id: activation.id }).catch(() => {});
  }
}

/** An answer of the wrong shape is a proxy's, and not the server's. */
function readAnswer<T>(expected: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof Invalid ? new Unreachable(`the answer is no ${expected}`) : error;
  }
}
