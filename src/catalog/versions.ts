/** A record that changes by compare-and-swap, stored as numbered files. `docs/formats.md` has the protocol. */
import { join } from 'node:path';
import { listIfAny, publishOnce, type Files } from '../io/files.js';
import { errorCode, ForebayError, ignore, unlessMissing } from '../util/errors.js';

/**
 * Pruning keeps this many, so that a reader whose directory listing is a little stale can still step forward to the
 * latest.
 */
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
      // The next version was missing a moment ago. Pruning removes the oldest first, so if this version is still here,
      // the next one had not been pruned: it did not exist yet.
      const text = await this.read(version);
      if (text || (text === '' && version === lastTried)) return { version, text };
      if (version === lastTried) throw new ForebayError(`${this.pathOf(version)} is listed, but cannot be read`);
      lastTried = version;
    }
  }

  /** Returns the number of the latest version, or 0 if there is none. */
  async findLatest(): Promise<number> {
    let version = numbersOf(await listIfAny(this.files, this.directory), VERSION_NAME).at(-1) ?? 0;
    // A listing may be stale, so it only says where to start looking.
    while ((await this.read(version + 1)) !== undefined) version++;
    return version;
  }

  /**
   * Stores a version if `base` is still the latest, and returns whether this call stored it.
   *
   * Pruning frees the file name of an old version, and a writer that was paused must not be able to take that name. A
   * writer makes its draft first, then checks that its base is the latest, and then links the draft. If it was paused
   * before the check, the check fails. If it was paused after it, its draft already existed, and `prune` removes that
   * draft before it frees the name.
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
    // Empty the previous version. If the new file were ever lost, the previous one must not pass for the latest.
    if (base > 0) await this.files.writeText(this.pathOf(base), '').catch(ignore);
    return true;
  }

  /**
   * Removes old versions. This is safe only once the cluster has no agent of format 1, because such an agent links its
   * draft without checking its base.
   * @param latest a version that is known to exist
   */
  async prune(latest: number, mostFiles = Infinity): Promise<void> {
    const names = await listIfAny(this.files, this.directory);
    for (const name of names)
      if (DRAFT_NAME.test(name) && parseInt(name, 10) <= latest) await this.files.remove(join(this.directory, name));
    const old = numbersOf(names, VERSION_NAME).filter((version) => version <= latest - KEPT_VERSIONS);
    for (const version of old.slice(0, mostFiles)) await this.files.remove(this.pathOf(version));
  }

  private read(version: number): Promise<string | undefined> {
    return unlessMissing(this.files.readText(this.pathOf(version)));
  }
}

/** The numbers that the matching names begin with, lowest first. */
function numbersOf(names: readonly string[], pattern: RegExp): number[] {
  return names.flatMap((name) => (pattern.test(name) ? parseInt(name, 10) : [])).sort((a, b) => a - b);
}
