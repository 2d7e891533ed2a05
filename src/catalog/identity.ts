/**
 * The file `catalog.json`, which tells a cluster's catalog from any other and from a mount point with nothing mounted. It
 * also holds the format level, which is the newest format that the cluster may store.
 */
import { join } from 'node:path';
import { z } from 'zod';
import type { Environment } from '../io/environment.js';
import { listIfAny, makeDurableDirectory, publishOnce, replaceFile } from '../io/files.js';
import { DamagedDocumentError, decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { FIRST_FORMAT_VERSION, FORMAT_VERSION, refuseNewerVersion } from '../util/format.js';

const identitySchema = z.object({ id: idSchema, level: z.int().min(FIRST_FORMAT_VERSION) });
type Stored = z.infer<typeof identitySchema>;

export class CatalogAbsentError extends ForebayError {}

export class CatalogIdentity {
  private known: Stored | undefined;
  private readonly filePath: string;

  constructor(
    private readonly env: Environment,
    private readonly catalogPath: string,
  ) {
    this.filePath = join(catalogPath, 'catalog.json');
  }

  /** A random id that all hosts of the cluster share. It is known once `establish` has ended. */
  get id(): string | undefined {
    return this.known?.id;
  }

  /** The format level as it was last read. It never falls. */
  get level(): number {
    return this.known?.level ?? FIRST_FORMAT_VERSION;
  }

  /** Whether there is a catalog. A catalog that only agents of format 1 have used exists, but has no identity yet. */
  async exists(): Promise<boolean> {
    const names = await listIfAny(this.env.files, this.catalogPath);
    return ['catalog.json', 'disks', 'hosts'].some((name) => names.includes(name));
  }

  /** Reads the identity, and first makes one if there is none. A new catalog starts at the newest level. */
  async establish(): Promise<void> {
    const { files } = this.env;
    if (!(await this.read())) {
      const level = (await this.exists()) ? FIRST_FORMAT_VERSION : FORMAT_VERSION;
      const id = this.env.randomId();
      await makeDurableDirectory(files, this.catalogPath);
      await publishOnce(files, this.filePath, encodeDocument({ id, level }, FORMAT_VERSION), id);
    }
    // Whoever made the file may have been killed before its name was durable.
    await files.syncDirectory(this.catalogPath);
    await this.checkPresent();
  }

  /** Fails unless the right catalog is mounted. Call this before concluding anything from a missing file. */
  async checkPresent(): Promise<void> {
    const found = await this.read();
    if (found ? found.id === (this.id ?? found.id) : !this.known && (await this.exists())) {
      if (found && found.level >= this.level) this.known = found;
      return;
    }
    throw new CatalogAbsentError(
      `${this.catalogPath} holds ${found ? 'another catalog than the one that this agent started with' : 'no catalog'}. ` +
        `Mount the cluster's catalog there. If that is lost, stop the agents and run forebay catalog rebuild.`,
    );
  }

  /** Reads the current format level, which another host may have raised. */
  async readLevel(): Promise<number> {
    if (this.level < FORMAT_VERSION) await this.checkPresent();
    return this.level;
  }

  /** Raises the format level to the newest. The caller has made sure that no host needs the old one. */
  async raiseLevel(): Promise<void> {
    const { files } = this.env;
    await this.checkPresent();
    const draft = `${this.filePath}.${this.env.randomId()}.tmp`;
    const text = encodeDocument({ id: this.id, level: FORMAT_VERSION }, FORMAT_VERSION);
    await replaceFile(files, this.filePath, text, draft).catch(async (error: unknown) => {
      await files.remove(draft).catch(ignore);
      throw error;
    });
    await this.checkPresent();
  }

  /** Removes a damaged identity, so that a rebuild can make a new one. */
  async removeIfDamaged(): Promise<void> {
    await this.read().catch((error: unknown) => {
      if (!(error instanceof DamagedDocumentError)) throw error;
      return this.env.files.remove(this.filePath);
    });
  }

  private async read(): Promise<Stored | undefined> {
    const text = await unlessMissing(this.env.files.readText(this.filePath));
    if (text === undefined) return undefined;
    const stored = decodeDocument(this.filePath, text, identitySchema, { newest: FORMAT_VERSION });
    refuseNewerVersion(this.filePath, stored.level, FORMAT_VERSION);
    return stored;
  }
}
