// Stores what a device knows, under names that all the clients share.
//
// The entries are separate, so that a process that saves the time cannot restore a token that another deleted.

import { type Document, parse } from "./document.js";
import { describe, SetupError } from "./errors.js";

/** Keeps short texts by name. A write must replace a text whole, or not at all. */
export interface Store {
  read(name: string): Promise<string | null> | string | null;
  write(name: string, text: string): Promise<void> | void;
  remove(name: string): Promise<void> | void;
}

/**
 * The signed token; the latest time seen; how the local clock differs from the server's; the activation's id; and
 * the secret of the offline files.
 */
type Entry = "token" | "seen" | "clock" | "seat" | "offline";

export class Cache {
  constructor(
    private readonly store: Store,
    private readonly hardwareId: string,
  ) {}

  read(entry: Entry): Promise<string | null> {
    return this.#use(entry, (name) => this.store.read(name));
  }

  /** Gives an empty document for an entry that is missing or damaged. */
  async document(entry: Entry): Promise<Document> {
    return parse((await this.read(entry)) ?? "");
  }

  write(entry: Entry, value: Document | number): Promise<void> {
    return this.#use(entry, (name) => this.store.write(name, JSON.stringify(value)));
  }

  remove(entry: Entry): Promise<void> {
    return this.#use(entry, (name) => this.store.remove(name));
  }

  /** Entries are named by hardware id, since products share the store and machines may share a home. */
  async #use<T>(entry: Entry, action: (name: string) => Promise<T> | T): Promise<T> {
    try {
      return await action(`${this.hardwareId}.${entry}`);
    } catch (error) {
      throw new SetupError(`The license cache cannot be used: ${describe(error)}`);
    }
  }
}
