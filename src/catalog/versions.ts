/** A record that changes by compare-and-swap, stored as numbered files. `docs/formats.md` has the protocol. */
import { join } from 'node:path';
import { errorCode, ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { publishOnce } from '../io/files.js';
import type { Files } from '../io/files.js';

/** A reader whose listing is a little out of date still finds its way forward through these. */
const KEPT_VERSIONS = 8;

const VERSION_NAME = /^\d+\.json$/;
const DRAFT_NAME = /^\d+\.json\.[0-9a-f]+\.tmp$/;

export class Versions {
  constructor(
    private readonly files: Files,
    readonly directory: string,
  ) {}

  pathOf(version: number): string {
    return join(this.directory, `${String(version).padStart(8, '0')}.json`);
  }

  async readLatest(): Promise<{ version: number; text: string } | undefined> {
    for (let lastTried = 0; ;) {
      const version = await this.findLatest();
      if (version === 0) return undefined;
      // Versions are removed oldest first. So if this one is still here, the next was not missing for that reason.
      const text = await this.read(version);
      if (text || (text === '' && version === lastTried)) return { version, text };
      if (version === lastTried) throw new ForebayError(`${this.pathOf(version)} is listed, but cannot be read`);
      lastTried = version;
    }
  }

  /** Gives 0 if there is none. */
  async findLatest(): Promise<number> {
    let version = numbersOf(await this.list(), VERSION_NAME).at(-1) ?? 0;
    // A listing may be stale, so it only says where to start looking.
    while ((await this.read(version + 1)) !== undefined) version++;
    return version;
  }

  /**
   * Stores a version, and says whether this call did. It does so only while `base` is the latest.
   *
   * The name of an old version is free again once it is pruned, so a writer that was paused must not be able to take it.
   * Such a writer has either not yet seen that its base is the latest, and then finds that it is not. Or it has, and then
   * its draft was there before the version was, and `prune` removes the draft before it frees the name.
   *
   * @param writer a random id that the text contains
   */
  async publish(base: number, version: number, text: string, writer: string): Promise<boolean> {
    const isBaseLatest = async (): Promise<boolean> => (await this.findLatest()) === base;
    try {
      if (!(await publishOnce(this.files, this.pathOf(version), text, writer, isBaseLatest))) return false;
    } catch (error) {
      if (errorCode(error) === 'ENOENT' && !(await isBaseLatest())) return false;
      throw error;
    }
    // If the latest version were lost, the one before it must not pass for the latest.
    if (base > 0) await this.files.writeText(this.pathOf(base), '').catch(ignore);
    return true;
  }

  /**
   * Removes old versions. An agent of format 1 links its draft without looking first, so none may be left in the cluster.
   * @param latest a version that is known to exist
   */
  async prune(latest: number, mostFiles = Infinity): Promise<void> {
    const names = await this.list();
    for (const name of names)
      if (DRAFT_NAME.test(name) && parseInt(name, 10) <= latest) await this.files.remove(join(this.directory, name));
    const old = numbersOf(names, VERSION_NAME).filter((version) => version <= latest - KEPT_VERSIONS);
    for (const version of old.slice(0, mostFiles)) await this.files.remove(this.pathOf(version));
  }

  private async list(): Promise<string[]> {
    return (await unlessMissing(this.files.list(this.directory))) ?? [];
  }

  private read(version: number): Promise<string | undefined> {
    return unlessMissing(this.files.readText(this.pathOf(version)));
  }
}

/** Lowest first. */
function numbersOf(names: readonly string[], pattern: RegExp): number[] {
  return names.flatMap((name) => (pattern.test(name) ? parseInt(name, 10) : [])).sort((a, b) => a - b);
}
