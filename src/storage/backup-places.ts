/** Says where the records of a cluster's disks are backed up. `docs/formats.md` has the layout. */
import { join } from 'node:path';
import { BESIDE_IMAGE_SUFFIX, listAllBackups, listIfThere, type Backup } from '../catalog/backup-files.js';
import type { BackupPlace } from '../catalog/backups.js';
import type { DiskRecord } from '../catalog/record.js';
import type { Files } from '../io/files.js';
import { readPoolId } from '../log/pool.js';
import { isUri } from '../nbd/uri.js';
import { unlessMissing } from '../util/errors.js';
import { clusterMarkBeside } from './image-marks.js';

export interface SharedPool {
  readonly name: string;
  readonly path: string;
  readonly env: { readonly files: Files };
}

export class BackupPlaces {
  /** A backup's label is `CLUSTER@DISK`. Neither name can contain an `@`. */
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
    // The mark shows that the image is a file and that its datastore is mounted.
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

  /** Finds the backups beside the images that lie directly in that directory. */
  findInDatastore(path: string): Promise<Backup[]> {
    return this.findUnder(this.files, path, (name) => name.endsWith(BESIDE_IMAGE_SUFFIX));
  }

  private async findUnder(files: Files, parent: string, isWanted: (name: string) => boolean): Promise<Backup[]> {
    const names = (await listIfThere(files, parent)).filter(isWanted);
    const backups: Backup[] = [];
    // List one directory at a time, so that guests' calls never queue behind thousands of listings.
    for (const name of names) backups.push(...(await listAllBackups(files, join(parent, name))));
    return backups.filter(({ label }) => label.startsWith(this.prefix));
  }
}
