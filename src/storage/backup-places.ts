/** Where the disks of a cluster have the backups of their records. `docs/formats.md` has the layout. */
import { join } from 'node:path';
import { BESIDE_IMAGE_SUFFIX, listAllBackups, listIfThere } from '../catalog/backup-files.js';
import type { Backup } from '../catalog/backup-files.js';
import type { BackupPlace } from '../catalog/backups.js';
import type { DiskRecord } from '../catalog/record.js';
import { unlessMissing } from '../util/errors.js';
import type { Files } from '../io/files.js';
import { readPoolId } from '../log/pool.js';
import { isUri } from '../nbd/uri.js';
import { clusterMarkBeside } from './image-marks.js';

export interface SharedPool {
  readonly name: string;
  readonly path: string;
  readonly env: { readonly files: Files };
}

export class BackupPlaces {
  /** Disks and clusters have no `@` in their names. */
  private readonly prefix: string;

  /** @param pools only the shared ones, since no other host could use a backup in a local pool */
  constructor(
    private readonly files: Files,
    cluster: string,
    readonly pools: readonly SharedPool[],
  ) {
    this.prefix = `${cluster}@`;
  }

  of(disk: string, { image, shared }: DiskRecord): BackupPlace[] {
    const label = this.prefix + disk;
    const inPools = this.pools
      .filter(({ name }) => shared?.pools.includes(name))
      .map(({ env: { files }, path }) => ({
        ...{ files, path: join(path, 'records', label), label, isBesideImage: false },
        isThere: async () => (await readPoolId(files, path)) !== undefined,
      }));
    if (isUri(image)) return inPools;
    const { files } = this;
    // Only a file has a mark, and a datastore that is not mounted shows none.
    const isThere = async (): Promise<boolean> =>
      (await unlessMissing(files.readText(clusterMarkBeside(image)))) !== undefined;
    return [...inPools, { files, path: image + BESIDE_IMAGE_SUFFIX, label, isBesideImage: true, isThere }];
  }

  diskOf({ label }: Backup): string {
    return label.slice(this.prefix.length);
  }

  async findInPool({ env: { files }, path }: SharedPool): Promise<Backup[]> {
    return this.findUnder(files, join(path, 'records'), (name) => name.startsWith(this.prefix));
  }

  /** For the images that lie directly in that directory. */
  findInDatastore(path: string): Promise<Backup[]> {
    return this.findUnder(this.files, path, (name) => name.endsWith(BESIDE_IMAGE_SUFFIX));
  }

  private async findUnder(files: Files, parent: string, isWanted: (name: string) => boolean): Promise<Backup[]> {
    const names = (await listIfThere(files, parent)).filter(isWanted);
    const backups: Backup[] = [];
    // One at a time, so that guests' calls never queue behind thousands of these.
    for (const name of names) backups.push(...(await listAllBackups(files, join(parent, name))));
    return backups.filter(({ label }) => label.startsWith(this.prefix));
  }
}
