// The entry for browsers and Electron's renderers. Nothing that it imports may use Node.

import type { Store } from "./cache.js";
import { Client } from "./client.js";
import { randomHex } from "./crypto.js";
import { describe, SetupError } from "./errors.js";
import type { Settings } from "./settings.js";

export * from "./exports.js";
export type { Settings };

const PREFIX = "license-ledger/";
const MACHINE_ID = "machine-id";

const localStore: Store = {
  read: (name) => localStorage.getItem(PREFIX + name),
  write: (name, text) => localStorage.setItem(PREFIX + name, text),
  remove: (name) => localStorage.removeItem(PREFIX + name),
};

/** Checks the settings, without contacting the server. */
export async function createClient(settings: Settings): Promise<Client> {
  const store = settings.store ?? localStore;
  return Client.open(settings, settings.machineId ?? (await storedId(store)), store);
}

/** A page cannot know its machine, so the browser's profile stands in for it. */
async function storedId(store: Store): Promise<string | undefined> {
  try {
    if (!(await store.read(MACHINE_ID))) await store.write(MACHINE_ID, randomHex(16));
    // Read it back, since another client may have made one at the same moment.
    return (await store.read(MACHINE_ID)) ?? undefined;
  } catch (error) {
    throw new SetupError(`No machine id can be stored (${describe(error)}); set machineId or store`);
  }
}
