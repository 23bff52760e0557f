import { mkdir, open, readFile, rename, rm, stat, unlink } from "node:fs/promises";
import { homedir } from "node:os";
import { isAbsolute, join } from "node:path";
import type { Store } from "./cache.js";
import { randomHex } from "./crypto.js";
import { DOCUMENT_BYTES_MAX } from "./document.js";
import { SetupError } from "./errors.js";

/** The folder that the Rust and Python clients use too. */
export class FileStore implements Store {
  readonly #folder: string;

  constructor(folder: string | undefined) {
    this.#folder = folder ?? join(stateFolder(), "license-ledger");
  }

  async read(name: string): Promise<string | null> {
    const path = join(this.#folder, name);
    try {
      // An empty text counts as damaged.
      return (await stat(path)).size > DOCUMENT_BYTES_MAX ? "" : await readFile(path, "utf8");
    } catch (error) {
      return allowMissing(error);
    }
  }

  /** Replaces the file atomically. */
  async write(name: string, text: string): Promise<void> {
    await mkdir(this.#folder, { recursive: true });
    const temporary = join(this.#folder, `.${randomHex(8)}`);
    const file = await open(temporary, "wx", 0o600);
    try {
      await file
        .writeFile(text)
        .then(() => file.sync())
        .finally(() => file.close());
      await rename(temporary, join(this.#folder, name));
    } catch (error) {
      await rm(temporary, { force: true });
      throw error;
    }
  }

  async remove(name: string): Promise<void> {
    await unlink(join(this.#folder, name)).catch(allowMissing);
  }
}

function allowMissing(error: unknown): null {
  const code = error instanceof Error && "code" in error && error.code;
  if (code === "ENOENT" || code === "ENOTDIR") return null;
  throw error;
}

function stateFolder(): string {
  const { LOCALAPPDATA = "", XDG_STATE_HOME = "" } = process.env;
  let folder = XDG_STATE_HOME;
  if (process.platform === "win32") folder = LOCALAPPDATA;
  else if (process.platform === "darwin") folder = join(home(), "Library/Application Support");
  else if (!isAbsolute(folder)) folder = join(home(), ".local/state");
  if (!isAbsolute(folder)) throw new SetupError("This user has no home folder; set cacheDir");
  return folder;
}

/** Empty for a user who has none, as in some containers. */
function home(): string {
  try {
    return homedir();
  } catch {
    return "";
  }
}
