// The entry for Node and Electron's main process.

import { Client } from "./client.js";
import { FileStore } from "./file-store.js";
import { systemId } from "./machine-id.js";
import type { Settings as CommonSettings } from "./settings.js";

export * from "./exports.js";

export interface Settings extends CommonSettings {
  /** By default, `license-ledger` in the user's folder for application state. */
  cacheDir?: string | undefined;
}

/** Checks the settings, without contacting the server. */
export async function createClient(settings: Settings): Promise<Client> {
  const { machineId, store, cacheDir, platform = process.platform, arch = process.arch } = settings;
  const id = machineId ?? (await systemId());
  return Client.open({ ...settings, platform, arch }, id, store ?? new FileStore(cacheDir));
}
