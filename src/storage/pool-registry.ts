/**
 * The catalog lists the id of each shared pool. That tells a pool from the others, and from a mount point with nothing
 * mounted.
 */
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { CatalogIdentity } from '../catalog/identity.js';
import type { Environment } from '../io/environment.js';
import { makeDurableDirectory, publishOnce, replaceFile, type Files } from '../io/files.js';
import { ensurePool, readPoolId } from '../log/pool.js';
import { decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { ForebayError, unlessMissing } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import { Semaphore } from '../util/parallel.js';
import type { StorageSettings } from './settings.js';

const entrySchema = z.object({ id: idSchema });

/**
 * Where the hosts of a cluster keep their heartbeat files.
 * @param root a shared pool, or the catalog
 */
export function heartbeatDirectory(root: string, cluster: string): string {
  return join(root, 'hosts', cluster);
}

export class PoolRegistry {
  /** The pools' ids by name, as they were last found. */
  private readonly ids = new Map<string, string>();
  private readonly additions = new Semaphore();

  /** @param env the catalog's environment */
  constructor(
    private readonly env: Environment,
    private readonly config: StorageSettings,
    private readonly storage: { readonly identity: CatalogIdentity; checkMountedForNew(path: string): Promise<void> },
  ) {}

  /**
   * Returns a pool's id, and fails unless that pool is at its path. A pool is made on the cluster's first use of it, and
   * never again, so an empty mount point cannot pass for it later.
   */
  async check({ name, path, env }: { name: string; path: string; env: Environment }): Promise<string> {
    let listed = await this.read(name);
    if (listed === undefined) {
      await this.storage.identity.checkPresent();
      if ((await readPoolId(env.files, path)) === undefined) await this.storage.checkMountedForNew(path);
      const id = await ensurePool(env, path);
      await this.additions.take(() => this.refuseSecondName(name, id).then(() => this.add(name, id)));
      listed = await this.read(name);
    }
    const found = await readPoolId(env.files, path);
    if (found !== undefined && found === listed) {
      this.ids.set(name, found);
      return found;
    }
    throw new ForebayError(
      `pool "${name}" should be at ${path} on host ${this.config.hostId}, but that directory holds ` +
        `${found ? 'a different pool' : 'no pool'}. Nothing was changed. Mount the pool there. If it is gone for good, ` +
        `delete ${this.pathOf(name)}, and a new pool will be started in that directory. If each host has a drive ` +
        `of its own there, add "local: true" to that pool in ${this.config.path}.`,
    );
  }

  /** The first name under which this pool is known. A catalog of format 1 may list one directory under two. */
  firstNameOf(name: string): string {
    const id = this.ids.get(name);
    return Object.keys(this.config.pools).find((other) => id !== undefined && this.ids.get(other) === id) ?? name;
  }

  read(name: string): Promise<string | undefined> {
    return readListedPoolId(this.env.files, this.catalogPath, name);
  }

  /** Stores every entry again, after the format level was raised. */
  async storeAgain(): Promise<void> {
    for (const name of Object.keys(this.config.pools)) {
      const id = await this.read(name);
      if (id === undefined) continue;
      const path = this.pathOf(name);
      await replaceFile(this.env.files, path, await this.encode(id), `${path}.${this.env.randomId()}.tmp`);
    }
  }

  /** Replaces an entry during a rebuild. Without an id, the next use of the pool makes a new one. */
  async replace(name: string, id: string | undefined): Promise<void> {
    await this.env.files.remove(this.pathOf(name));
    if (id !== undefined) await this.add(name, id);
  }

  private async add(name: string, id: string): Promise<void> {
    const path = this.pathOf(name);
    await makeDurableDirectory(this.env.files, dirname(path));
    await publishOnce(this.env.files, path, await this.encode(id), this.env.randomId());
  }

  /**
   * An entry states the catalog's format level. An older agent that comes back can then use no pool, and so makes no disk.
   */
  private async encode(id: string): Promise<string> {
    return encodeDocument({ id }, await this.storage.identity.readLevel());
  }

  /** Refuses one directory under two names, because two replicas of a log in it would be lost together. */
  private async refuseSecondName(name: string, id: string): Promise<void> {
    const { path, pools } = this.config;
    for (const other of Object.keys(pools)) {
      if (other === name || (await this.read(other)) !== id) continue;
      throw new ForebayError(
        `pools "${other}" and "${name}" are the same directory: ${pools[name]!.path} holds pool "${other}". Nothing was ` +
          `changed. Give "${name}" storage of its own in ${path}. If it is a copy of the other, empty it.`,
      );
    }
  }

  private pathOf(name: string): string {
    return entryPath(this.catalogPath, name);
  }

  private get catalogPath(): string {
    return join(this.config.catalog, this.config.cluster);
  }
}

/** The id that a catalog lists for a pool, or `undefined` if the cluster has not used the pool yet. */
export async function readListedPoolId(files: Files, catalogPath: string, name: string): Promise<string | undefined> {
  const path = entryPath(catalogPath, name);
  const text = await unlessMissing(files.readText(path));
  return text === undefined ? undefined : decodeDocument(path, text, entrySchema, { newest: FORMAT_VERSION }).id;
}

function entryPath(catalogPath: string, name: string): string {
  return join(catalogPath, 'pools', `${name}.json`);
}
